"""What happens inside the device."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

import tdlb_framework as tdlb

from ._labels import NUMBER, RATE, Times, labelled, needed

if TYPE_CHECKING:
    from xarray import DataArray


def density(sim: tdlb.Simulation, times: Times, orbitals: ArrayLike | None = None) -> DataArray:
    """The number of particles on each orbital, spin included."""
    times, chosen = needed(times, "density"), _chosen(sim, orbitals)
    values = sim.solver.density_matrix(times, chosen, chosen, reduce=np.real)
    return labelled(sim.junction.spin_degeneracy * values, NUMBER, time=times, orbital=chosen)


def density_matrix(
    sim: tdlb.Simulation, times: Times, orbitals: ArrayLike | None = None
) -> DataArray:
    """ρ_ij = ⟨d_j† d_i⟩ for one spin."""
    times, chosen = needed(times, "density_matrix"), _chosen(sim, orbitals)
    count = len(chosen)
    values = sim.solver.density_matrix(times, np.repeat(chosen, count), np.tile(chosen, count))
    values = values.reshape(len(times), count, count)
    return labelled(values, NUMBER, time=times, row=chosen, column=chosen)


def charge(sim: tdlb.Simulation, times: Times) -> DataArray:
    """The number of particles in the device, spin included."""
    times = needed(times, "charge")
    values = sim.solver.expectation(np.eye(len(sim.junction.hamiltonian)), times)
    return labelled(values, NUMBER, time=times)


def bond_current(sim: tdlb.Simulation, times: Times) -> DataArray:
    """The particle current along each hopping, from its orbital `source` to its `target`."""
    times = needed(times, "bond_current")
    on = times > 0
    terms: list[tuple[Any, Any]] = [(sim.junction.hamiltonian, np.ones(len(times)))]
    if sim.quench is not None:
        terms.append((sim.quench, 1.0 * on))
    for matrix, waveform in sim.drive:
        strength = np.zeros(len(times))
        strength[on] = tdlb.waveform(waveform)(times[on])
        terms.append((matrix, strength))
    source, target = np.nonzero(np.triu(np.any([matrix != 0 for matrix, _ in terms], axis=0), 1))
    hopping = np.sum([np.outer(f, matrix[target, source]) for matrix, f in terms], axis=0)
    largest = np.abs(hopping).max(initial=0) or 1.0
    flow = sim.solver.density_matrix(
        times, source, target, reduce=lambda rho: (hopping / largest * rho).imag
    )
    values = 2 * sim.junction.spin_degeneracy * largest * flow
    result = labelled(values, RATE, time=times, bond=np.arange(len(source)))
    return result.assign_coords(source=("bond", source), target=("bond", target))


def lesser(
    sim: tdlb.Simulation,
    times: Times,
    t2: ArrayLike | None = None,
    orbitals: ArrayLike | None = None,
) -> DataArray:
    """G^<_ij(t1, t2) = i⟨d_j†(t2) d_i(t1)⟩ for one spin; `times` is t1, and t2 by default."""
    return _green(sim, needed(times, "lesser"), t2, orbitals, greater=False)


def greater(
    sim: tdlb.Simulation,
    times: Times,
    t2: ArrayLike | None = None,
    orbitals: ArrayLike | None = None,
) -> DataArray:
    """G^>_ij(t1, t2) = −i⟨d_i(t1) d_j†(t2)⟩ for one spin; `times` is t1, and t2 by default."""
    return _green(sim, needed(times, "greater"), t2, orbitals, greater=True)


def _green(sim: tdlb.Simulation, t1: Any, t2: Any, orbitals: Any, greater: bool) -> DataArray:
    t2, chosen = t1 if t2 is None else np.atleast_1d(t2), _chosen(sim, orbitals)
    values = sim.solver.green(t1, t2, chosen, greater=greater)
    return labelled(values, NUMBER, t1=t1, t2=t2.astype(float), row=chosen, column=chosen)


def _chosen(sim: tdlb.Simulation, orbitals: ArrayLike | None) -> NDArray[Any]:
    return np.arange(len(sim.junction.hamiltonian)) if orbitals is None else np.atleast_1d(orbitals)
