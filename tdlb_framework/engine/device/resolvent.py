"""G(E) = 1 / (E S − H − Σ_α Σ_α(E)) at single energies, by factorisation and for any size."""

from collections.abc import Callable, Sequence

import numpy as np

from ...checks.matrices import Matrix, entries, from_entries
from ..numerics.arrays import EPS, Array, dagger

_DENSE = 100  # orbitals below which a dense inverse is quicker than a sparse factorisation


class Resolvent:
    """A device, and for each lead the orbitals on which its self-energy acts.

    Each method takes one block Σ_α(E) for each lead. Where E − H − Σ is singular, on a bound
    state, it raises numpy.linalg.LinAlgError.
    """

    def __init__(
        self, hamiltonian: Matrix, orbitals: Sequence[Array], overlap: Matrix | None = None
    ) -> None:
        self.size, self.orbitals = hamiltonian.shape[0], orbitals
        every = np.arange(self.size)
        *places, self._hamiltonian = entries(hamiltonian)
        listed = (every, every, np.ones(self.size)) if overlap is None else entries(overlap)
        unit, self._overlap = listed[:2], listed[2]
        blocks = [(each.repeat(len(each)), np.tile(each, len(each))) for each in orbitals]
        self._rows, self._columns = np.hstack([unit, places, *blocks])

    def factorised(self, energy: complex, sigmas: Sequence[Array]) -> Callable[[Array], Array]:
        """The function from columns (N, n) to G(E) times them."""
        values = [energy * self._overlap, -self._hamiltonian, *(-s.ravel() for s in sigmas)]
        data = np.concatenate(values).astype(complex)
        if self.size < _DENSE:
            inverse = np.zeros((self.size, self.size), complex)
            np.add.at(inverse, (self._rows, self._columns), data)
            return np.linalg.inv(inverse).__matmul__
        return factorised(from_entries(self._rows, self._columns, data, (self.size, self.size)))

    def columns(self, orbitals: Array, block: Array) -> Array:
        """A block (orbitals, n), as columns (N, n)."""
        result = np.zeros((self.size, block.shape[1]), complex)
        np.add.at(result, orbitals, block)
        return result

    def transmission(
        self, energy: float, sigmas: Sequence[Array], couplings: Sequence[Array]
    ) -> Array:
        """Σ |S_ab|² with S = 1 − i W†GW, as (lead, source). The diagonal is the reflection."""
        ranks = [each.shape[1] for each in couplings]
        if not any(ranks):
            return np.zeros((len(ranks), len(ranks)))
        pairs = list(zip(self.orbitals, couplings, strict=True))
        waves = self.factorised(energy, sigmas)(np.hstack([self.columns(*each) for each in pairs]))
        amplitudes = np.vstack([dagger(coupling) @ waves[orbitals] for orbitals, coupling in pairs])
        member = np.repeat(np.eye(len(ranks)), ranks, axis=1)
        return member @ np.abs(np.eye(sum(ranks)) - 1j * amplitudes) ** 2 @ member.T


def factorised(matrix: Matrix) -> Callable[[Array], Array]:
    """The function that solves matrix × X = columns, for a sparse matrix."""
    from scipy.sparse.linalg import splu

    try:
        return splu(matrix.tocsc()).solve
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from None


def open_channels(sigma: Array) -> Array:
    """W with W W† = Γ = i(Σ − Σ†), less what is only the rounding of Σ."""
    if not sigma.size:
        return np.zeros((0, 0), complex)
    widths, vectors = np.linalg.eigh(1j * (sigma - dagger(sigma)))
    kept = widths > max(4096 * EPS * np.abs(sigma).sum(axis=0).max(), -4 * widths[0])
    return vectors[:, kept] * np.sqrt(widths[kept])
