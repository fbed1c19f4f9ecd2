"""A Hermitian matrix that depends on time: a function in `drive`, or a Kwant system's H(t)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..checks.inputs import hermitian_matrix, square_matrix
from ..checks.matrices import Matrix, entries, from_entries
from ..engine.numerics.arrays import Array
from .sampling import constants


class MatrixFunction:
    """Samples a function from t to an (N, N) matrix, on the entries that were ever nonzero.

    The function may state `period`, `onset` and `jumps` as attributes, as a waveform does.

    Attributes
    ----------
    places : row × N + column of each entry met so far, in the order of `sample`
    cost : of one time, in calls of a short Python function
    relative : whether only the change since t = 0 is meant
    """

    relative = False

    def __init__(self, function: Any, size: int, label: str) -> None:
        self.function, self.size, self.label = function, size, label
        self.places: Array = np.empty(0, np.int64)
        self.cost = 30 + size**2 / 1000

    def hints(self) -> Array:
        """Times at which a narrow pulse may sit."""
        return constants(self.function)

    def sample(self, times: Array) -> Array:
        """The entries, as (times, places). A new entry is added after those already known."""
        found = []
        for time in times.tolist():
            what = f"{self.label} at t = {time:g}"
            matrix = square_matrix(self.function(time), what, self.size, keep_sparse=True)
            rows, columns, values = entries(matrix)
            found.append((rows.astype(np.int64) * self.size + columns, values))
        met = np.unique(np.concatenate([places for places, _ in found]))
        met = np.union1d(met, self._mirrored(met))
        self.places = np.append(self.places, np.setdiff1d(met, self.places))
        order = np.argsort(self.places)
        ordered, result = self.places[order], np.zeros((len(times), len(order)), complex)
        for row, (places, values) in zip(result, found, strict=True):
            row[order[ordered.searchsorted(places)]] = values
        return self.hermitian(result, times)

    def hermitian(self, values: Array, times: Array) -> Array:
        """Samples with their rounding averaged away, or an error if they are not Hermitian."""
        order = np.argsort(self.places)
        mirror = order[self.places[order].searchsorted(self._mirrored(self.places))]
        adjoint = values[:, mirror].conj()
        worst = np.nan_to_num(np.abs(values - adjoint).max(axis=1, initial=0), nan=np.inf).argmax()
        what = f"{self.label} at t = {times[worst]:g}"
        hermitian_matrix(self.matrix(values[worst]), what, keep_sparse=True)
        return (values + adjoint) / 2

    def matrix(self, values: Array) -> Matrix:
        """The sparse matrix with these entries."""
        return from_entries(*np.divmod(self.places, self.size), values, (self.size, self.size))

    def _mirrored(self, places: Array) -> Array:
        return places % self.size * self.size + places // self.size


@dataclass(frozen=True, eq=False)
class Moving:
    """H(0), and H(t) on the entries that change. A junction accepts it in place of its H."""

    initial: Matrix
    motion: MatrixFunction
