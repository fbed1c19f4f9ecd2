"""G(E) = 1 / (E S − H − Σ_α Σ_α(E)) at single energies, by factorisation and for any size."""

from collections.abc import Callable, Sequence

import numpy as np

from ...checks.matrices import Matrix, entries, from_entries
from ..numerics.arrays import Array

_DENSE = 100  # unknowns below which a dense inverse is quicker than a sparse factorisation


class Resolvent:
    """A device, and for each lead the `orbitals` on which its self-energy acts.

    Those may run past the device's, for unknowns of the lead's own. Where E − H − Σ is singular,
    on a bound state, numpy.linalg.LinAlgError is raised.
    """

    def __init__(
        self, hamiltonian: Matrix, orbitals: Sequence[Array], overlap: Matrix | None = None
    ) -> None:
        every, self.orbitals = np.arange(hamiltonian.shape[0]), orbitals
        self.size = int(max(len(every), *(1 + each.max(initial=0) for each in orbitals)))
        *places, self._hamiltonian = entries(hamiltonian)
        listed = (every, every, np.ones(len(every))) if overlap is None else entries(overlap)
        unit, self._overlap = listed[:2], listed[2]
        blocks = [(each.repeat(len(each)), np.tile(each, len(each))) for each in orbitals]
        self._rows, self._columns = np.hstack([unit, places, *blocks])

    def factorised(self, energy: complex, sigmas: Sequence[Array]) -> Callable[[Array], Array]:
        """For one block Σ_α of each lead, the function from columns (N, n) to G(E) times them."""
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


def factorised(matrix: Matrix) -> Callable[[Array], Array]:
    """The function that solves matrix × X = columns, for a sparse matrix."""
    from scipy.sparse.linalg import splu

    try:
        return splu(matrix.tocsc()).solve
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from None
