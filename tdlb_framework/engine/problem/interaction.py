"""The mean field: a potential v = U [n − n(0)] that follows the density, in the engine's basis."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..numerics.arrays import EPS, Array, dagger


@dataclass(frozen=True, eq=False)
class Interaction:
    """U between some orbitals, with n = Re diag(B ρ B† S) and the term B† {v, S} B / 2 in H.

    Attributes
    ----------
    matrix : (n, n) U times the spin degeneracy, so that it acts on the density of one spin
    orbitals : (n,) those on which it acts
    size : the number of the engine's states
    rows : those rows of B and of S B, each (n, size); None if the states are the orbitals
    outside_bands : whether no lead has a state at each energy, under these biases; None if all do
    """

    matrix: Array
    orbitals: Array
    size: int
    rows: tuple[Array, Array] | None = None
    outside_bands: Callable[[Array, Sequence[float]], Array] | None = None

    def density(self, rho: Array) -> Array:
        """n, (n,). It is linear in ρ, and real if ρ is Hermitian."""
        if self.rows is None:
            return rho[self.orbitals, self.orbitals]
        left, right = self.rows
        return (np.vecdot(right, left @ rho) + np.vecdot(left, right @ rho)) / 2

    def term(self, potential: Array) -> Array:
        """What a real potential (n,) adds to H, (size, size)."""
        if self.rows is None:
            return np.diag(np.bincount(self.orbitals, potential, self.size) + 0j)
        half = dagger(self.rows[0]) * (potential / 2) @ self.rows[1]
        return half + dagger(half)

    @cached_property
    def modes(self) -> tuple[Array, Array]:
        """u (rank,) and q (rank, n), with U = qᵀ diag(u) q. A capacitance has rank 1."""
        values, vectors = np.linalg.eigh(self.matrix)
        kept = np.abs(values) > 4 * len(values) * EPS * np.abs(values).max()
        return values[kept], vectors[:, kept].T

    def frequency(self, norm: float) -> float:
        """About the fastest oscillation of charge, by the f-sum rule for this ‖H_eff‖."""
        return float(2 * np.sqrt(np.abs(self.modes[0]).max() * norm))
