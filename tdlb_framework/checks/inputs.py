"""Checks on what users pass in. Behind them, the engine trusts its arrays."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .limits import require_orbitals

# Asymmetry below this share of the largest entry is taken for rounding, and removed.
_HERMITIAN_TO = 1e-10


def unknown(kind: str, name: object, known: Iterable[object]) -> ValueError:
    """The error for a name that is not among `known`, with its near matches."""
    names = [str(each) for each in known]
    near = difflib.get_close_matches(str(name), names)
    near = near or [each for each in names if each.lower() == str(name).lower()]
    hint = f"did you mean {' or '.join(map(repr, near))}? Known: " if near else "known: "
    return ValueError(f"unknown {kind} {name!r}; {hint}{', '.join(names) or 'none'}")


def real_number(value: Any, what: str, *, infinite: bool = False) -> float:
    """`value` as a float; NaN, complex numbers and text are refused."""
    if type(value) is not float:
        if getattr(value, "shape", None) == ():
            value = value.item()
        if isinstance(value, numbers.Complex) and not isinstance(value, numbers.Real):
            if value.imag:
                raise ValueError(f"{what} is complex ({value}); it must be real")
            value = value.real
        if not isinstance(value, numbers.Real):
            raise TypeError(f"{what} must be a real number, not {value!r}")
        value = float(value)
    if math.isnan(value) or (math.isinf(value) and not infinite):
        raise ValueError(f"{what} is {'NaN' if math.isnan(value) else value}; it must be finite")
    return value


def real_vector(values: Any, what: str, copy: bool = True) -> NDArray[np.float64]:
    """A number or a flat sequence of numbers, as a one-dimensional array."""
    array = np.atleast_1d(np.asarray(values))
    if array.dtype.kind == "c":
        raise ValueError(f"{what} are complex; they must be real")
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{what} must be real numbers, not {values!r:.60}")
    if array.ndim != 1:
        raise ValueError(f"{what} must be one-dimensional, but have shape {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"{what} contain NaN or infinity; they must be finite")
    return array.astype(float, copy=copy)


def square_matrix(matrix: Any, what: str, size: int | None = None) -> NDArray[np.complex128]:
    """A dense or SciPy-sparse square matrix, as a new complex array."""
    shape: tuple[int, ...] = getattr(matrix, "shape", ())
    if len(shape) == 2 and shape[0] == shape[1]:
        require_orbitals(shape[0])
    if hasattr(matrix, "toarray"):
        matrix = matrix.toarray()
    try:
        array = np.asarray(matrix)
        if array.dtype.kind in "US" or matrix is None:
            raise TypeError("text")
        array = np.array(array, dtype=complex, order="C")
    except (TypeError, ValueError):
        raise TypeError(f"{what} must be a square matrix of numbers, not {matrix!r:.60}") from None
    if array.ndim == 0 and size in (None, 1):
        array = array.reshape(1, 1)
    if array.ndim != 2 or array.shape[0] != array.shape[1] or not array.size:
        raise ValueError(f"{what} must be a square matrix, but has shape {array.shape}")
    if size is not None and len(array) != size:
        raise ValueError(
            f"{what} has shape {array.shape}, but the Hamiltonian has shape {(size, size)}"
        )
    if not np.isfinite(array).all():
        row, column = np.argwhere(~np.isfinite(array))[0]
        raise ValueError(f"{what} has a NaN or infinite entry at [{row}, {column}]")
    return array


def hermitian_matrix(matrix: Any, what: str, size: int | None = None) -> NDArray[np.complex128]:
    """As `square_matrix`, exactly Hermitian and read-only."""
    array = square_matrix(matrix, what, size)
    rows, columns = np.nonzero(array)
    entries, mirrored = array[rows, columns], array[columns, rows].conj()
    excess = np.abs(entries - mirrored)
    if excess.any():
        if excess.max() > _HERMITIAN_TO * np.abs(entries).max():
            i, j = rows[excess.argmax()], columns[excess.argmax()]
            raise ValueError(
                f"{what} is not Hermitian: entry [{i}, {j}] is {array[i, j]:.12g}, "
                f"but the conjugate of entry [{j}, {i}] is {array[j, i].conjugate():.12g}"
            )
        array = (array + array.conj().T) / 2
    array.flags.writeable = False
    return array


def orbital_indices(orbitals: Any, size: int) -> NDArray[np.intp]:
    """Orbital numbers, as an array."""
    array = np.atleast_1d(np.asarray(orbitals))
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise TypeError(f"orbitals must be a list of whole numbers, not {orbitals!r:.60}")
    if array.size and (array.min() < 0 or array.max() >= size):
        stray = array.min() if array.min() < 0 else array.max()
        raise ValueError(f"there is no orbital {stray}; they are numbered from 0 to {size - 1}")
    return array.astype(np.intp)
