"""Carries a simulation's interaction into the engine's basis."""

import numpy as np

from ..engine.numerics.arrays import Array
from ..engine.problem.interaction import Interaction
from ..model.junction import parts
from .bound_states import outside_bands
from .conditions import Conditions


def interaction_of(sim: Conditions, basis: Array | None, size: int) -> Interaction | None:
    """U on the user's orbitals, which come first among the `size` that `basis` has rows for."""
    if sim.interaction is None:
        return None
    orbitals, overlap = np.flatnonzero(sim.interaction.any(axis=0)), parts(sim.junction).overlap
    matrix = sim.junction.spin_degeneracy * sim.interaction[np.ix_(orbitals, orbitals)]
    outside = outside_bands(sim.junction)
    if basis is None:
        return Interaction(matrix, orbitals, size, None, outside)
    weighted = basis if overlap is None else overlap @ basis[: overlap.shape[0]]
    rows = basis[orbitals], weighted[orbitals]
    return Interaction(matrix, orbitals, basis.shape[1], rows, outside)
