"""Carries a simulation's interaction into the engine's basis."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..engine.leads.band import Band
from ..engine.numerics.arrays import Array
from ..engine.problem.interaction import Interaction
from ..model.contacts import FiniteBand
from ..model.junction import parts
from .conditions import Conditions

_CLOSED = 1e-7  # Γ/|Σ|, below which a lead has no open channel


def interaction_of(sim: Conditions, basis: Array | None, size: int) -> Interaction | None:
    """U on the user's orbitals, which come first among the `size` that `basis` has rows for."""
    if sim.interaction is None:
        return None
    orbitals, overlap = np.flatnonzero(sim.interaction.any(axis=0)), parts(sim.junction).overlap
    matrix = sim.junction.spin_degeneracy * sim.interaction[np.ix_(orbitals, orbitals)]
    contacts = parts(sim.junction).contacts.values()
    bands = [each.band for each in contacts if isinstance(each, FiniteBand)]
    outside = partial(_outside, bands) if len(bands) == len(contacts) else None
    if basis is None:
        return Interaction(matrix, orbitals, size, None, outside)
    weighted = basis if overlap is None else overlap @ basis[: overlap.shape[0]]
    rows = basis[orbitals], weighted[orbitals]
    return Interaction(matrix, orbitals, basis.shape[1], rows, outside)


def _outside(bands: Sequence[Band], energies: Array, biases: Sequence[float]) -> Array:
    outside = np.ones(len(energies), bool)
    for band, bias in zip(bands, biases, strict=True):
        if len(energies):
            sigmas = band.self_energy(energies - bias)
            loss = np.abs(np.trace(sigmas, axis1=1, axis2=2).imag)
            outside &= loss <= _CLOSED * np.abs(sigmas).max(axis=(1, 2))
    return outside
