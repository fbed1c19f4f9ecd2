"""What happens inside the device."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

import tdlb_framework as tdlb

from ._labels import NUMBER, RATE, Times, labelled, needed

if TYPE_CHECKING:
    from xarray import DataArray


def density(
    sim: tdlb.Simulation, times: Times, orbitals: Any = None, change: bool = False
) -> DataArray:
    """The number of particles on each orbital, spin included; or its `change` since t = 0."""
    times, chosen = needed(times, "density"), sim.solver.orbitals(orbitals)
    return labelled(
        sim.solver.density(times, chosen, change=change), NUMBER, time=times, orbital=chosen
    )


def density_matrix(sim: tdlb.Simulation, times: Times, orbitals: Any = None) -> DataArray:
    """ρ_ij = ⟨d_j† d_i⟩ for one spin."""
    times, chosen = needed(times, "density_matrix"), sim.solver.orbitals(orbitals)
    count = len(chosen)
    values = sim.solver.density_matrix(times, np.repeat(chosen, count), np.tile(chosen, count))
    values = values.reshape(len(times), count, count)
    return labelled(values, NUMBER, time=times, row=chosen, column=chosen)


def charge(sim: tdlb.Simulation, times: Times) -> DataArray:
    """The number of particles in the device, spin included."""
    times = needed(times, "charge")
    values = sim.solver.charge(times)
    return labelled(values, NUMBER, time=times)


def bond_current(
    sim: tdlb.Simulation, times: Times, operator: ArrayLike | None = None, change: bool = False
) -> DataArray:
    """The flow of particles, or of `operator`, along each hopping from `source` to `target`.

    With `change`, the flow before t = 0 is subtracted.
    """
    times = needed(times, "bond_current")
    source, target, values = sim.solver.bond_current(times, operator, change=change)
    result = labelled(values, RATE, time=times, bond=np.arange(len(source)))
    return result.assign_coords(source=("bond", source), target=("bond", target))


def lesser(
    sim: tdlb.Simulation,
    times: Times,
    t2: ArrayLike | None = None,
    orbitals: Any = None,
) -> DataArray:
    """G^<_ij(t1, t2) = i⟨d_j†(t2) d_i(t1)⟩ for one spin; `times` is t1, and t2 by default."""
    return _green(sim, needed(times, "lesser"), t2, orbitals, greater=False)


def greater(
    sim: tdlb.Simulation,
    times: Times,
    t2: ArrayLike | None = None,
    orbitals: Any = None,
) -> DataArray:
    """G^>_ij(t1, t2) = −i⟨d_i(t1) d_j†(t2)⟩ for one spin; `times` is t1, and t2 by default."""
    return _green(sim, needed(times, "greater"), t2, orbitals, greater=True)


def _green(sim: tdlb.Simulation, t1: Any, t2: Any, orbitals: Any, greater: bool) -> DataArray:
    t2, chosen = t1 if t2 is None else np.atleast_1d(t2), sim.solver.orbitals(orbitals)
    values = sim.solver.green(t1, t2, chosen, greater=greater)
    return labelled(values, NUMBER, t1=t1, t2=t2.astype(float), row=chosen, column=chosen)
