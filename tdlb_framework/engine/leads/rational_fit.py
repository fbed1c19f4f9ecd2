"""From samples of a causal reflection R(x) to orbitals with a positive loss.

A Loewner pencil gives R ≈ D + C (x − poles)⁻¹ B. Shrunk to a strict contraction, that has a
basis in which its loss is positive, and one Riccati equation finds it.
"""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..numerics.arrays import Array, blocks, dagger
from .realisation import Realisation

# Where Newton's method converges at all, it takes fewer.
_NEWTON_STEPS = 10
# Keeps normal equations regular, a little above their rounding.
_RIDGE = 1e-12


@dataclass(frozen=True)
class PoleSum:
    """R(x) = constant + outward (x − poles)⁻¹ inward, of shapes (r, r), (r, n), (n,), (n, r)."""

    constant: Array
    outward: Array
    poles: Array
    inward: Array

    def __call__(self, x: Array) -> Array:
        r = len(self.constant)
        residues = (self.outward.T[:, :, None] * self.inward[:, None, :]).reshape(-1, r * r)
        parts = [
            1 / (x[part, None] - self.poles) @ residues
            for part in blocks(len(x), len(self.poles), 2**18)
        ]
        return self.constant + np.concatenate(parts).reshape(-1, r, r)

    def polished(self, x: Array, values: Array) -> "PoleSum":
        """With the same poles, and each factor of the residues fitted by least squares in turn.

        The pencil sees each sample along a few directions only, and this sees all of them.
        """
        cauchy, fit = 1 / (x[:, None] - self.poles), self
        overlaps = dagger(cauchy) @ cauchy
        for _ in range(2):
            misses = np.tensordot(dagger(cauchy), values - fit(x), 1)
            normal = overlaps * (fit.inward.conj() @ fit.inward.T)
            normal += np.diag(_RIDGE * normal.diagonal())
            step = np.linalg.solve(normal, np.einsum("nij,nj->ni", misses, fit.inward.conj()))
            # The transpose, whose other factor comes next.
            fit = PoleSum(fit.constant.T, fit.inward.T, fit.poles, fit.outward.T + step)
            values = values.swapaxes(1, 2)
        return fit


def loewner_fits(
    x: Array, values: Array, at_infinity: Array, width: float, directions: Array
) -> Callable[[float], PoleSum]:
    """For each cut, a stable rational function through `values` (points, r, r) at ascending `x`.

    With quadrature weights, the matrix (R(x_i) − R(x_j))/(x_i − x_j) is the Hankel operator
    of R, so dropping its singular values below the cut is a balanced truncation. The weights
    fall off beyond `width`, where R has no features. Each sample acts along so many `directions`.
    """
    r = len(at_infinity)
    weights = np.sqrt(np.gradient(x) / (1 + (x / width) ** 2) / directions)
    ins, outs = (np.repeat(np.arange(first, len(x), 2), directions[first::2]) for first in (0, 1))
    # Any r neighbouring directions span all of them.
    rng, count = np.random.default_rng(0), max(len(ins), len(outs))
    frames = np.linalg.qr(rng.normal(size=(count // r + 1, r, 2 * r)).view(complex))[0]
    along = frames.reshape(-1, r) * np.sqrt(r)
    x_in, x_out = x[ins], x[outs]
    right, left = (
        along[: len(ins)] * weights[ins, None],
        along[: len(outs)].conj() * weights[outs, None],
    )
    columns = np.einsum("kij,kj->ik", values[ins] - at_infinity, right)
    rows = np.einsum("ki,kij->kj", left, values[outs] - at_infinity)
    from_rows = rows @ right.T
    pencil = (from_rows - left @ columns) / (x_out[:, None] - x_in)

    u, singular, vh = linalg.svd(pencil, full_matrices=False, check_finite=False)

    def fit(cut: float) -> PoleSum:
        n = int((singular > cut).sum())
        root = np.sqrt(singular[:n])
        before, after = dagger(u[:, :n] / root), dagger(vh[:n]) / root
        poles, modes = np.linalg.eig(before @ (pencil * x_in + from_rows) @ after)
        inward, outward = -np.linalg.solve(modes, before @ rows), columns @ after @ modes
        balance = np.sqrt(np.linalg.norm(inward, axis=1) / np.linalg.norm(outward, axis=0))
        inward, outward, stable = inward / balance[:, None], outward * balance, poles.imag < 0
        return PoleSum(at_infinity, outward[:, stable], poles[stable], inward[stable]).polished(
            x, values
        )

    return fit


def passive_forms(fit: PoleSum, margin: float) -> Iterator[Realisation]:
    """Realisations of (1 − margin) × fit, to be tried in turn until one is accurate.

    In terms of σ = d + c (x − a)⁻¹ b, the metric X of the extra orbitals makes the loss
    i(X M − M† X) positive and of rank r. Of all such X this is the least, in which the
    states that matter little are also short: `truncation` relies on that.
    """
    r, n, shrink = len(fit.constant), len(fit.poles), 1 - margin
    feedback = np.linalg.inv(np.eye(r) - shrink * fit.constant)
    gain = np.sqrt(2 * shrink)
    a = np.diag(fit.poles) + shrink * fit.inward @ feedback @ fit.outward
    b, c = gain * fit.inward @ feedback, -1j * gain * feedback @ fit.outward
    d = 1j * (np.eye(r) - 2 * feedback)
    if not n:
        yield _split_loss(d, r)
        return
    with contextlib.suppress(linalg.LinAlgError):
        matrix = _in_metric(np.block([[d, c], [b, a]]), _least_metric(a, b, c, d))
        for _ in range(_NEWTON_STEPS):
            yield _split_loss(matrix, r)
            matrix = _newton_step(matrix, r)


def _least_metric(a: Array, b: Array, c: Array, d: Array) -> Array:
    """X, from the subspace [1; X] that belongs to the zeros of Γ in the lower half-plane."""
    n, r = b.shape
    # (d − d†)⁻¹ is as large as 1/margin. Rotated into a corner, it can be scaled away.
    rotation, corner = linalg.qr(np.block([[b, dagger(c)], [dagger(c), -b]]))
    motion = dagger(rotation) @ linalg.block_diag(a, dagger(a)) @ rotation
    motion -= corner[:, :r] @ np.linalg.solve(d - dagger(d), dagger(corner[:, r:]))
    motion, (scales, _) = linalg.matrix_balance(motion, permute=False, separate=True)
    _, vectors, count = linalg.schur(motion, sort=lambda z: z.imag < 0)
    if count != n:
        raise linalg.LinAlgError("Γ has a zero on the real axis")
    subspace = rotation * scales @ vectors[:, :n]
    return np.linalg.solve(subspace[:n].T, subspace[n:].T).T


def _in_metric(matrix: Array, metric: Array) -> Array:
    """M, with its extra orbitals orthonormal in that metric."""
    r, matrix = len(matrix) - len(metric), matrix.copy()
    values, vectors = np.linalg.eigh((metric + dagger(metric)) / 2)
    root = np.sqrt(np.abs(values))  # rounding may turn the smallest negative; Newton mends that
    matrix[r:] = dagger(vectors * root) @ matrix[r:]
    matrix[:, r:] = matrix[:, r:] @ (vectors / root)
    return matrix


def _newton_step(matrix: Array, r: int) -> Array:
    """On the Riccati equation, in the basis where its solution is nearly 1."""
    loss = 1j * (matrix - dagger(matrix))
    gain = np.linalg.solve(loss[:r, :r], loss[:r, r:])
    residual = loss[r:, r:] - loss[r:, :r] @ gain
    closed, basis = linalg.schur(1j * (matrix[r:, r:] - matrix[r:, :r] @ gain))
    step, scale, _ = linalg.lapack.ztrsyl(closed, closed, dagger(basis) @ residual @ basis, "C")
    return _in_metric(matrix, np.eye(len(step)) - basis @ step @ dagger(basis) / scale)


def _split_loss(matrix: Array, r: int) -> Realisation:
    """M as H − (i/2) W W†, with W of rank r."""
    rates, vectors = np.linalg.eigh(1j * (matrix - dagger(matrix)))
    coupling = vectors[:, -r:] * np.sqrt(rates[-r:].clip(0))
    return Realisation.diagonalised((matrix + dagger(matrix)) / 2, coupling, r)
