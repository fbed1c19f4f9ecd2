"""Default Matplotlib figures. Each function returns what it drew on, for further styling."""

from ._curves import spectrum, sweep, transient
from ._lattice import animate, lattice

__all__ = ["animate", "lattice", "spectrum", "sweep", "transient"]
