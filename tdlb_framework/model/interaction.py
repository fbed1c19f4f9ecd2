"""Matrices U for `Simulation(interaction=...)`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..checks.inputs import real_number
from .junction import Junction, parts, require_junction
from .operators import orbitals_of


def ohno_interaction(junction: Junction, onsite: float, coulomb: float) -> NDArray[np.float64]:
    """U_ij = 1 / √(1/onsite² + r_ij²/coulomb²): `onsite` at r = 0, and `coulomb`/r far away.

    `coulomb` is e²/4πε in the units of H and of the positions: 14.4 eV Å in vacuum. With 0, only
    the orbitals at one position interact.
    """
    positions = require_junction(junction).positions
    if positions is None:
        raise ValueError("the junction has no positions; pass positions= when you make it")
    onsite, coulomb = real_number(onsite, "onsite"), real_number(coulomb, "coulomb")
    for name, value in (("onsite", onsite), ("coulomb", coulomb)):
        if value < 0:
            raise ValueError(f"{name} is {value}; it must not be negative")
    distances = np.sqrt(sum(np.subtract.outer(axis, axis) ** 2 for axis in positions.T))
    if not coulomb:
        return np.asarray(onsite * (distances == 0), float)
    return np.asarray(onsite / np.hypot(1, onsite / coulomb * distances))


def charging_interaction(
    junction: Junction, capacitance: float, where: Any = None
) -> NDArray[np.float64]:
    """U_ij = 1/C within an island that has the capacitance C to a gate, in units of e²/energy.

    Its levels all rise by ΔN/C. `where` is the island, as in `local_gate`; by default the device.
    """
    island = np.zeros(parts(require_junction(junction)).size)
    island[orbitals_of(junction, where)] = 1
    if not island.any():
        raise ValueError("where= selects no orbital; name those of the island, or leave it out")
    if (capacitance := real_number(capacitance, "the capacitance", infinite=True)) <= 0:
        raise ValueError(f"the capacitance is {capacitance}; it must be positive")
    return np.outer(island, island) / capacitance
