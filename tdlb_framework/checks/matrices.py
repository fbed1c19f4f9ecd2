"""Matrices that are dense or sparse, whichever they came as. SciPy's are imported when needed."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .limits import require_memory

Matrix = Any  # a NumPy array, or a SciPy array in CSR form
# Up to this many orbitals, a matrix that is handed to the user is a plain array.
DENSE_ORBITALS = 5000


def is_sparse(matrix: Any) -> bool:
    return hasattr(matrix, "tocsr")


def dense(matrix: Matrix) -> NDArray[Any]:
    if not is_sparse(matrix):
        return matrix
    needed = matrix.dtype.itemsize * matrix.shape[0] * matrix.shape[1]
    require_memory(needed, f"a dense matrix of shape {matrix.shape}", "keep it sparse")
    return matrix.toarray()


def sparse(matrix: Matrix) -> Matrix:
    from scipy.sparse import csr_array

    return csr_array(matrix)


def for_user(matrix: Matrix) -> Matrix:
    """A plain array, unless it is sparse and large."""
    return dense(matrix) if matrix.shape[0] <= DENSE_ORBITALS else matrix


def read_only(matrix: Matrix) -> Matrix:
    if not is_sparse(matrix):
        matrix.flags.writeable = False
    return matrix


def entries(matrix: Matrix) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """The rows, columns and values of the nonzero entries."""
    if not is_sparse(matrix):
        rows, columns = np.nonzero(matrix)
        return rows, columns, matrix[rows, columns]
    listed = matrix.tocoo()
    kept = listed.data != 0
    return listed.row[kept], listed.col[kept], listed.data[kept]


def from_entries(rows: Any, columns: Any, values: Any, shape: tuple[int, int]) -> Matrix:
    """A sparse matrix. Entries in the same place are summed."""
    from scipy.sparse import csr_array

    return csr_array((values, (rows, columns)), shape=shape)


def diagonal(values: NDArray[Any]) -> Matrix:
    places = np.arange(len(values))
    return from_entries(places, places, values, (len(values), len(values)))


def embedded(block: Matrix, orbitals: NDArray[Any], size: int) -> Matrix:
    """The sparse (size, size) matrix that is `block` on these orbitals."""
    rows, columns, values = entries(block)
    return from_entries(orbitals[rows], orbitals[columns], values, (size, size))


def support(matrix: Matrix) -> tuple[NDArray[Any], NDArray[Any]]:
    """The orbitals on which a Hermitian matrix acts, and its dense block on them."""
    if not is_sparse(matrix):
        orbitals = np.flatnonzero(matrix.any(axis=0))
        return orbitals, matrix[np.ix_(orbitals, orbitals)]
    rows, columns, values = entries(matrix)
    orbitals = np.union1d(rows, columns).astype(np.intp)
    shape = (len(orbitals), len(orbitals))
    require_memory(64 * len(orbitals) ** 2, f"a dense block of shape {shape}", "use a smaller one")
    block = np.zeros(shape, values.dtype)
    block[orbitals.searchsorted(rows), orbitals.searchsorted(columns)] = values
    return orbitals, block
