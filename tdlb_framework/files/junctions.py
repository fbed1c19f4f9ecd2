"""Junctions as netCDF files, with each matrix as a list of its nonzero entries."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..checks.limits import require_orbitals
from ..model.junction import FrozenLead, Junction, parts, require_junction
from . import netcdf
from .access import PathLike, atomic_write

FORMAT = "tdlb junction"
VERSION = 1


def save_junction(junction: Junction, path: PathLike, *, overwrite: bool = False) -> None:
    """Save H, each Γ, the positions, the spin degeneracy and the leads' band edges, exactly.

    Kwant's sites and leads are Python objects, and are not saved.
    """
    require_junction(junction)
    with atomic_write(path, overwrite) as draft:
        netcdf.write(to_dataset(junction), draft)


def load_junction(path: PathLike) -> Junction:
    """Load a junction written by `save_junction`, or the one kept in a study's result."""
    data = netcdf.read(path, {FORMAT: VERSION}, group=netcdf.group_if_present(path, "junction"))
    try:
        return _from_dataset(data)
    except KeyError as error:
        raise ValueError(f"{path} is damaged: {error} is missing; save it again") from None
    except (ValueError, TypeError, IndexError) as error:
        raise ValueError(f"{path} does not hold a valid junction: {error}") from None


def to_dataset(junction: Junction) -> xr.Dataset:
    """Matrix 0 is H, and matrix k is Γ of lead k − 1."""
    matrices = [junction.hamiltonian, *junction.gamma.values()]
    places = [np.nonzero(matrix) for matrix in matrices]
    values = np.concatenate([matrix[at] for matrix, at in zip(matrices, places, strict=True)])
    bands = {name: lead.band for name, lead in parts(junction).frozen.items()}
    edges = [bands.get(lead) or (np.nan, np.nan) for lead in junction.leads]
    variables: dict[str, Any] = {
        "matrix": ("entry", np.repeat(np.arange(len(places)), [len(at[0]) for at in places])),
        "row": ("entry", np.concatenate([at[0] for at in places])),
        "column": ("entry", np.concatenate([at[1] for at in places])),
        "real": ("entry", values.real),
        "imag": ("entry", values.imag),
        "band_edges": (("lead", "edge"), np.array(edges, float)),
    }
    if junction.positions is not None:
        variables["positions"] = (("orbital", "axis"), junction.positions)
    attributes = {
        "format": FORMAT,
        "format_version": VERSION,
        "orbitals": len(junction.hamiltonian),
        "spin_degeneracy": junction.spin_degeneracy,
    }
    return xr.Dataset(variables, {"lead": list(junction.leads)}, attributes)


def _from_dataset(data: xr.Dataset) -> Junction:
    size, leads = int(data.attrs["orbitals"]), [str(lead) for lead in data["lead"].values]
    require_orbitals(size, len(leads))
    index: tuple[NDArray[Any], ...] = tuple(data[key].values for key in ("matrix", "row", "column"))
    if any((each < 0).any() for each in index) or len(set(leads)) < len(leads):
        raise ValueError("it has a negative index, or two leads of one name")
    matrices = np.zeros((1 + len(leads), size, size), complex)
    matrices[index] = data["real"].values + 1j * data["imag"].values
    found = zip(leads, matrices[1:], data["band_edges"].values.tolist(), strict=True)
    gamma = {name: FrozenLead(m, (lo, hi)) if lo <= hi else m for name, m, (lo, hi) in found}
    positions = data["positions"].values if "positions" in data else None
    return Junction(matrices[0], gamma, positions, data.attrs["spin_degeneracy"])
