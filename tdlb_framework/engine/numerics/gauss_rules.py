"""Interpolation and quadrature on one panel of time, scaled to [0, 1].

A signal is held at the Gauss nodes x_m. A kernel is held on the lags y_i: the same nodes,
or, where it decays within a small part of the panel, a grid graded towards lag 0.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from .arrays import Array, real_times
from .fermi import Fermi, Poles, decay

GRADING = 4.0  # 32 nodes interpolate any e^{−zy} on [a, 4a] to rounding


@cache
def gauss(order: int) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


@cache
def _barycentric(order: int) -> Array:
    nodes = gauss(order)[0]
    return 1 / np.prod(4 * (nodes[:, None] - nodes) + np.eye(order), axis=1)


def interpolation(order: int, points: Array) -> Array:
    """The matrix (..., order) from values at the Gauss nodes to values at `points`."""
    gaps = points[..., None] - gauss(order)[0]
    gaps += 1e-100  # changes only a point on a node
    terms = np.divide(_barycentric(order), gaps, out=gaps)
    terms *= 1 / (terms @ np.ones((order, 1)))
    return terms


@lru_cache(maxsize=256)
def reach(order: int, accuracy: float) -> float:
    """The largest ωh for which `order` nodes interpolate e^{iωt} on a panel of length h."""
    phases = np.linspace(0.05, 1, 96) * order
    resolved = special.jv(order, phases) < accuracy / 8
    return 2 * float(phases[resolved].max(initial=phases[0]))


def order_for(phase: float, accuracy: float) -> int:
    """How many nodes interpolate e^{iωt} on a panel with ωh = `phase`."""
    orders = math.ceil(phase / 2) + np.arange(2, 100)
    return int(orders[(special.jv(orders, phase / 2) < accuracy / 8).argmax()])


def levels(order: int, rate: float) -> int:
    """How many graded levels resolve e^{−rate y}."""
    return math.ceil(math.log(max(1.0, 2 * rate / order), GRADING))


def _edges(depth: int) -> Array:
    return np.append(0.0, GRADING ** np.arange(-depth, 1.0))


def _graded(order: int, depth: int) -> tuple[Array, Array]:
    nodes, weights = gauss(order)
    edges = _edges(depth)
    widths = np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * nodes).ravel(), (widths * weights).ravel()


@dataclass(frozen=True)
class Singular:
    """∫₀^τ K(s) κ(s) [g(τ − s) − g(τ)] ds at each node τ. The bracket cancels the 1/s of K."""

    weights: Array  # with K, on an inner rule for each node: (nodes, inner)
    kernel: Array  # from κ on the lags to the inner rule, transposed: (nodes, lags, inner)
    signal: Array  # from g on the nodes to the inner rule: (nodes, inner, nodes)

    def of(self, values: Array) -> Array:
        """For g (nodes, n), the weights (nodes, lags, n) that κ on the lags is summed with."""
        inner = real_times(self.signal.reshape(-1, len(values)), values)
        inner = inner.reshape(*self.weights.shape, -1) - values[:, None]
        return real_times(self.kernel, self.weights[:, :, None] * inner)

    def matrix(self) -> Array:
        """For κ = 1, the matrix (nodes, nodes) that acts on g."""
        matrix = (self.weights[:, None] @ self.signal)[:, 0]
        return matrix - np.diag(matrix.sum(axis=1))


class Rule:
    """The constant matrices for `order` nodes and lags graded over `depth` levels."""

    def __init__(self, order: int, depth: int) -> None:
        self.order, self.depth = order, depth
        self.nodes, self.weights = gauss(order)
        self.lags, self.lag_weights = _graded(order, depth)
        # Legendre coefficients -> values at the nodes, and back.
        self.synthesis = legendre.legvander(2 * self.nodes - 1, order - 1)
        self.analysis = np.linalg.inv(self.synthesis)
        self.ends = interpolation(order, np.array([0.0, 1.0]))
        self.at_start = self.ends[0]
        self.reversal = interpolation(order, 1 - self.lags)  # -> values at 1 − y_i
        self._inner: dict[int, tuple[Array, Array, Array, Array]] = {}

    def lag_interpolation(self, points: Array) -> Array:
        """The matrix (..., lags) from a kernel's values on the lags to its values at `points`."""
        if not self.depth:
            return interpolation(self.order, points)
        edges, flat = _edges(self.depth), points.ravel()
        level = np.clip(np.searchsorted(edges, flat) - 1, 0, self.depth)
        matrix = np.zeros((len(flat), self.depth + 1, self.order))
        local = (flat - edges[level]) / np.diff(edges)[level]
        matrix[np.arange(len(flat)), level] = interpolation(self.order, local)
        return matrix.reshape(*points.shape, -1)

    @cached_property
    def integration(self) -> Array:
        """From values at the nodes to the integral from 0, at the nodes and at 1."""
        integral = legendre.legint(self.analysis, lbnd=-1, scl=0.5)
        return legendre.legvander(2 * np.append(self.nodes, 1.0) - 1, self.order) @ integral

    @cached_property
    def convolution(self) -> Array:
        """T with ∫₀^{x_m} κ(y) g(x_m − y) dy = Σ T[m, i, n] κ(y_i) g(x_n)."""
        _, weights, kernel, signal = self._inner_rule(self.depth)
        return (kernel * weights[:, None, :]) @ signal

    def singular(self, fermi: Fermi, length: float) -> "Singular":
        """The convolution with the Fermi kernel on a panel of this length."""
        depth = max(self.depth, levels(self.order, fermi.sharpness * length))
        lags, weights, kernel, signal = self._inner_rule(depth)
        return Singular(length * weights * fermi.kernel(length * lags), kernel, signal)

    def moments(self, poles: Poles, length: float) -> Array:
        """Λ with ∫₀^h e^{−ν_l s} g(s) ds = Σ Λ[l, i] g(h y_i), for g(0) = 0 and any ν."""
        points, projection = self._fine
        return length * (decay(length * poles.rates[:, None] * points) @ projection)

    def chirps(self, phases: Array) -> Array:
        """e^{i(ψ − V̄t)} − 1 at the nodes, from ψ at the nodes and the end, (nodes + 1, n)."""
        return np.expm1(1j * (phases[:-1] - self.nodes[:, None] * phases[-1]))

    def roughness(self, values: Array) -> float:
        """An estimate of the interpolation error of `values` (order, ...): their last terms."""
        flat = np.ascontiguousarray(values).reshape(self.order, -1)
        return float(np.abs(self.analysis[-4:] @ flat.view(float)).sum(axis=0).max(initial=0))

    def tails(self, values: Array) -> Array:
        """The same for each column of `values`."""
        return np.abs(real_times(self.analysis[-4:], values)).sum(axis=-2)

    @cached_property
    def _fine(self) -> tuple[Array, Array]:
        points, weights = _graded(self.order, self.depth + 1)
        innermost = _edges(self.depth + 1)[1]
        deep, deep_weights = _graded(16, 22)
        points = np.append(innermost * deep, points[self.order :])
        weights = np.append(innermost * deep_weights, weights[self.order :])
        return points, (weights * points)[:, None] * self.lag_interpolation(points) / self.lags

    def _inner_rule(self, depth: int) -> tuple[Array, Array, Array, Array]:
        """A rule on each [0, x_m], with the matrices that carry kernel and signal to its nodes."""
        rule = self._inner.get(depth)
        if rule is None:
            nodes, weights = _graded(self.order, depth)
            lags = self.nodes[:, None] * nodes
            kernel = np.ascontiguousarray(self.lag_interpolation(lags).swapaxes(1, 2))
            signal = interpolation(self.order, self.nodes[:, None] - lags)
            rule = self._inner[depth] = (lags, self.nodes[:, None] * weights, kernel, signal)
        return rule


@lru_cache(maxsize=6)
def rule(order: int, depth: int = 0) -> Rule:
    return Rule(order, depth)
