"""SciPy's Schur decomposition, kept from fighting NumPy for the cores."""

import functools
import threading
from typing import Any

from .arrays import Array

# Below this size a second thread gains nothing.
_SMALL = 400
_lock = threading.Lock()


@functools.cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def schur(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues of a complex matrix, and the unitary basis in which it is triangular.

    The wheels of NumPy and SciPy each bring a BLAS whose idle threads spin for a tenth of
    a second. Waking SciPy's would slow the NumPy products that follow by a factor of five.
    """
    from scipy import linalg

    if len(matrix) >= _SMALL:
        triangle, basis = linalg.schur(matrix, "complex", check_finite=False)
    else:
        with _lock, _blas().limit(limits=1):
            triangle, basis = linalg.schur(matrix, "complex", check_finite=False)
    return triangle.diagonal().copy(), basis
