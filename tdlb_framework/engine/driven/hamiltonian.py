"""H_eff(t) − μ in the form that multiplies fastest, and the Taylor series of its propagator."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ..numerics.arrays import EPS, Array, dagger
from ..problem.problem import norm_bound

_SPARSE_COST = 8  # of a multiplication in a sparse product, against one in a dense product
_MAX_TERMS = 120


class Hamiltonian:
    """H − μ − (i/2) W W† + Σ_k f_k M_k. All is held transposed, to act on rows.

    Attributes
    ----------
    centre, radius : a disc in the complex plane that holds the static spectrum
    """

    def __init__(self, static: Array, coupling: Array, drives: Sequence[Any], mu: float) -> None:
        self.size = size = len(static)
        self.coupling = coupling
        static = static - mu * np.eye(size)
        levels = np.linalg.eigvalsh(static if static.imag.any() else static.real)
        damping = norm_bound(dagger(coupling) @ coupling) / 2 if coupling.size else 0.0
        self.centre = complex(levels[-1] + levels[0], -damping) / 2
        self.radius = float(np.hypot(levels[-1] - levels[0], damping)) / 2

        static = static - self.centre * np.eye(size)
        whole = static - 0.5j * coupling @ dagger(coupling)
        costs = [
            size**2,
            _SPARSE_COST * (np.count_nonzero(whole) + 500),
            _SPARSE_COST * (np.count_nonzero(static) + 1000 + size) + 2 * coupling.size,
        ]
        form = int(np.argmin(costs))
        self._static = sparse.csr_array((whole, static)[form - 1].T) if form else whole.T
        self._loss = (-0.5j * coupling.conj(), coupling.T.copy()) if form == 2 else None

        entries = [sparse.coo_array(each.T) for each in drives]
        self._row_sums = np.reshape([abs(each).sum(axis=1) for each in entries], (-1, size))
        self._dense = [k for k, each in enumerate(entries) if each.nnz > max(size**2 / 16, 4 * size)]
        self._matrices = np.array([entries[k].toarray() for k in self._dense], complex)
        # The other terms share one pattern, so their number does not matter.
        pattern = sparse.csr_array((0, size**2))
        if entries:
            nothing = sparse.coo_array((1, size**2))
            flat = [nothing if k in self._dense else e.reshape(1, -1) for k, e in enumerate(entries)]
            pattern = sparse.csr_array(sparse.vstack(flat))
        places, columns = np.unique(pattern.indices, return_inverse=True)
        values = pattern.data if pattern.data.imag.any() else pattern.data.real
        shape = (len(entries), len(places))
        self._values = sparse.csr_array((values, columns, pattern.indptr), shape).T.tocsr()
        self._rows, self._columns = np.divmod(places, size)

    def drive_norm(self, strengths: Array) -> float:
        """A bound on ‖Σ_k f_k M_k‖, for any row f of `strengths`."""
        strengths = np.abs(strengths)
        bounds = np.minimum((strengths @ self._row_sums).max(axis=1), strengths.sum(axis=1))
        return float(bounds.max())

    def series(self, rows: Array, lengths: Array, strengths: Array, accuracy: float) -> Array:
        """X_n, of shape (terms, N, batch, q), with Q†U(b, b − hy) = e^{−i centre hy} Σ_n X_nᵀ yⁿ.

            (n + 1) X_{n+1} = −i [h (H_eff − μ − centre)ᵀ X_n + Σ_km f_km M_kᵀ X_{n−m}]

        `rows` is Q†, (q, N). `strengths` (batch, degree + 1, drives) holds the coefficients f_km
        of h f_k(b − hy). Going back from the end, losses only ever damp.
        """
        size, (batch, depth, _), count = self.size, strengths.shape, len(rows)
        # Only the pages that are written take memory.
        terms = np.empty((depth + _MAX_TERMS, size, batch, count), complex)
        terms[: depth - 1], terms[depth - 1] = 0, rows.T[:, None]
        drives = [*self._sparse_drive(strengths), *self._dense_drive(strengths)]
        scale = lengths[0] if np.ptp(lengths) == 0 else np.repeat(lengths, count)
        negligible, quiet = max(accuracy, EPS / 8) ** 2 * count, 0
        for n in range(_MAX_TERMS):
            last, new = (each.reshape(size, -1) for each in terms[n + depth - 1 : n + depth + 1])
            total = self._static @ last
            if self._loss:
                total += self._loss[0] @ (self._loss[1] @ last)
            total *= scale
            for drive in drives:
                total += drive(terms[n : n + depth]).reshape(total.shape)
            np.multiply(total, -1j / (n + 1), out=new)
            quiet = quiet + 1 if np.vdot(new, new).real < negligible else 0
            if quiet > 1 and n >= depth:
                return terms[depth - 1 : n + depth + 1]
        raise ArithmeticError("the propagator of the driven device did not converge")

    def _sparse_drive(self, strengths: Array) -> list[Callable[[Array], Array]]:
        """The sum over k and m for a whole batch, as one sparse matrix on the last terms."""
        if not len(self._rows) or not strengths.any():
            return []
        batch, depth, _ = strengths.shape
        values = self._values @ strengths[:, ::-1].reshape(batch * depth, -1).T
        member, age = np.divmod(np.arange(batch * depth), depth)
        rows = self._rows[:, None] * batch + member
        columns = (age * self.size + self._columns[:, None]) * batch + member
        shape = (self.size * batch, depth * self.size * batch)
        matrix = sparse.csr_array((values.ravel(), (rows.ravel(), columns.ravel())), shape)
        return [lambda last: (matrix @ last.reshape(shape[1], -1).view(values.dtype)).view(complex)]

    def _dense_drive(self, strengths: Array) -> list[Callable[[Array], Array]]:
        """The same for dense terms, of which only the independent combinations are applied."""
        strengths = strengths[:, ::-1, self._dense]
        if not strengths.any():
            return []
        flat = strengths.reshape(-1, len(self._dense))
        left, sizes, right = np.linalg.svd(flat, full_matrices=False)
        kept = sizes > 4 * EPS * sizes[0]
        mixing = (left * sizes)[:, kept].reshape(*strengths.shape[:2], -1)
        matrix = np.hstack(list(np.tensordot(right[kept], self._matrices, 1)))

        def apply(last: Array) -> Array:
            mixed = np.einsum("bmk,mnbq->knbq", mixing, last.view(float), order="C").view(complex)
            return matrix @ mixed.reshape(matrix.shape[1], -1)

        return [apply]
