"""The eigenmodes of H_eff = H − (i/2) Σ_α W_α W_α†, dark and defective ones included."""

import threading
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..numerics.arrays import EPS, Array, dagger
from ..numerics.schur import schur
from .weak_coupling import schur_basis

# A mode narrower than this share of ‖H_eff‖ is dark: its coupling is rounding noise.
_DARK = 1e-26
# Level shifts, in units of the level width, from which a defective junction is interpolated.
_SHIFTS = 0.02 * np.cos(np.pi * (np.arange(6) + 0.5) / 6)


class Modes:
    """H_eff = R diag(ε) L, with L = R⁻¹.

    In a Schur basis Q, H_eff is triangular, and its anti-Hermitian part is known to be
    −(i/2) w w† with w = Q†W. So the widths and the strict upper triangle are rebuilt from w.
    Every width is then non-negative and accurate however small, and dark modes decouple exactly.

    Attributes
    ----------
    energies : (N,) ε, with the `bright` modes first
    inward : for each lead, L W_α of shape (N, rank)
    outward : for each lead, W_α† R of shape (rank, N)
    condition : the largest ‖R_j‖ ‖L_j‖; rounding errors grow with its square
    """

    def __init__(self, hamiltonian: Array, couplings: Sequence[Array]) -> None:
        coupling = np.hstack(couplings)
        effective = hamiltonian - 0.5j * (coupling @ dagger(coupling))
        self.norm = float(np.abs(effective).sum(axis=0).max()) or 1.0
        values, basis = schur_basis(hamiltonian, coupling) or schur(effective)
        weights = dagger(dagger(coupling) @ basis)
        widths = 0.5 * (np.abs(weights) ** 2).sum(axis=1)
        dark = widths < _DARK * self.norm
        weights[dark], widths[dark] = 0, 0
        order = np.argsort(dark, kind="stable")
        weights, widths = weights[order], widths[order]

        self.bright = int((~dark).sum())
        self.energies = values.real[order] - 1j * widths
        self._basis = basis[:, order]
        self._vectors = _triangular_eigenvectors(self.energies, weights, self.norm)
        with np.errstate(all="ignore"):
            inward = self._solve(weights)
            outward = dagger(weights) @ self._vectors
            # ‖W†R_j‖² = 2γ_j ‖R_j‖², and likewise for L_j.
            strength = np.linalg.norm(inward, axis=1) * np.linalg.norm(outward, axis=0)
            condition = np.max(strength[: self.bright] / (2 * widths[: self.bright]), initial=1)
        self.condition = float(condition) if condition < 1e100 else 1e100
        edges = np.cumsum([each.shape[1] for each in couplings])[:-1]
        self.inward = np.split(inward, edges, axis=1)
        self.outward = np.split(outward, edges, axis=0)
        self.memo: dict[Any, Any] = {}  # results that outlive one simulation

    @cached_property
    def right(self) -> Array:
        """R, (N, N). Lead currents do without it."""
        return self._basis @ self._vectors

    @cached_property
    def left(self) -> Array:
        """L, (N, N)."""
        return self._solve(dagger(self._basis))

    def _solve(self, matrix: Array) -> Array:
        """X⁻¹ matrix, by back substitution in blocks."""
        result = matrix.copy()
        for stop in range(len(result), 0, -32):
            rows = slice(max(0, stop - 32), stop)
            result[rows] -= self._vectors[rows, stop:] @ result[stop:]
            result[rows] = np.linalg.solve(self._vectors[rows, rows], result[rows])
        return result


def _triangular_eigenvectors(energies: Array, weights: Array, norm: float) -> Array:
    """Unit upper-triangular X with T X = X diag(ε), for T = diag(ε) − i (w w†) above the diagonal.

    Where two modes are degenerate and their coupling is rounding noise, they are left
    orthogonal; dividing the one noise by the other would make them nearly parallel.
    """
    size = len(energies)
    vectors = np.eye(size, dtype=complex)
    noise = 32 * EPS * norm
    below = np.zeros((weights.shape[1], size), complex)  # w† X over the finished rows
    with np.errstate(all="ignore"):
        for stop in range(size, 0, -32):
            start = max(0, stop - 32)
            rows = weights[start:stop]
            block = vectors[start:stop, start:]
            inner = -1j * rows @ dagger(rows)
            outer = -1j * rows @ below[:, start:]
            gaps = energies[start:] - energies[start:stop, None]
            close = np.abs(gaps) < 1e3 * noise
            gaps[gaps == 0] = EPS * noise
            degenerate = close.sum(axis=1) > 1
            for i in range(stop - start - 1, -1, -1):
                k = i + 1
                pull = outer[i, k:] + inner[i, k:] @ block[k:, k:]
                if degenerate[i]:
                    pull[close[i, k:] & (np.abs(pull) < noise)] = 0
                block[i, k:] = pull / gaps[i, k:]
            below[:, start:] += dagger(rows) @ block
    return vectors


class Device:
    """H and the couplings W_α, with Γ_α = W_α W_α†. Its modes are found once, when first needed."""

    def __init__(self, hamiltonian: Array, couplings: Sequence[Array]) -> None:
        self.hamiltonian = hamiltonian
        self.couplings = list(couplings)
        self.total_width = float(sum(np.vdot(each, each).real for each in couplings))
        self.channels = sum(each.shape[1] for each in couplings)
        self._quenched: Device | None = None
        self._modes: Modes | None = None
        self._lock = threading.Lock()

    @property
    def modes(self) -> Modes:
        if self._modes is None:
            with self._lock:  # the threads of a worker share one diagonalisation
                self._modes = self._modes or Modes(self.hamiltonian, self.couplings)
        return self._modes

    def quenched(self, quench: Array) -> "Device":
        """The device with H + u. The last one is kept, for sweeps that repeat a quench."""
        hamiltonian, last = self.hamiltonian + quench, self._quenched
        if last is None or not np.array_equal(last.hamiltonian, hamiltonian):
            last = self._quenched = Device(hamiltonian, self.couplings)
        return last

    @cached_property
    def neighbours(self) -> list[tuple[float, Modes]]:
        """Nearby junctions with well-conditioned modes, and weights that interpolate to this one.

        They have H + (x/2) W P W†, for a fixed generic Hermitian P of norm 1. That splits any
        exceptional point, moves each mode by a share x of its own width at most, and leaves
        dark modes alone. Every observable is analytic for |x| < 1 at all times, so six
        Chebyshev points give x = 0 to about 1e-12.
        """
        coupling = np.hstack(self.couplings)
        noise = np.random.default_rng(0).normal(size=(2, self.channels, self.channels))
        generic = noise[0] + noise[0].T + 1j * (noise[1] - noise[1].T)
        shift = coupling @ (generic / np.linalg.norm(generic, 2)) @ dagger(coupling)
        return [
            (
                float(np.prod([other / (other - x) for other in _SHIFTS if other != x])),
                Modes(self.hamiltonian + 0.5 * x * shift, self.couplings),
            )
            for x in _SHIFTS
        ]
