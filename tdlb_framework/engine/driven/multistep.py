"""Steps for dy/dt = −ν y + F(t, y), in which F is the polynomial through its last few values.

    y(t + h) = e^{−νh} y(t) + ∫₀^h e^{−ντ} F(t + h − τ) dτ

As on a panel, the integral is exact however fast a pole. F is first extrapolated, and then
corrected by its value in the state so predicted. That correction bounds the error.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Protocol

import numpy as np

from ..numerics import gauss_rules
from ..numerics.arrays import EPS, Array, mix
from ..numerics.fermi import decay
from .panels import decay_moments
from .pieces import Piece

ORDER = 7  # values of F that are kept; with more, the steps are stable only if much shorter
_GROWTH = 1.3  # of a step; faster growth makes the extrapolation magnify rounding
_SMOOTH_STEPS = 30  # from the start of a piece, after which t log t can be interpolated
_AHEAD = 64  # equal steps for which the signals are evaluated at once

State = tuple[Array, ...]  # each part is (rates, ...)


class Equations(Protocol):
    """The size of ∂F/∂y, the rates ν of each part, F, a linear readout, and a distance."""

    @property
    def bandwidth(self) -> float: ...
    @property
    def rates(self) -> tuple[Array, ...]: ...
    def slopes(self, signals: Array, state: State) -> State: ...
    def read(self, state: State) -> Array: ...
    def distance(self, first: State, second: State) -> float: ...


def follow(
    equations: Equations, piece: Piece, state: State, offsets: Array, values: Array, local: float
) -> Iterator[float]:
    """Carry `state` across a piece in place, and fill in the `values` at sorted `offsets`.

    Each step errs by less than `local`. The offset reached is yielded now and then.
    """
    history = _History(equations, state, piece.values(np.zeros(1))[0])
    now, done, steady = 0.0, 0, 0
    length = local**0.5 / equations.bandwidth  # the first step is only of second order
    readings, ahead = [(now, equations.read(state))], np.empty(0)
    while now < piece.length:
        if (left := piece.length - now) < 2 * length:  # so that the last step is no sliver
            length, ahead = left if left <= length else left / 2, ahead[:0]
        if not len(ahead):
            ahead = piece.values(now + length * np.arange(1, 2 + min(steady, _AHEAD)))
            yield now
        new, error = history.step(length, ahead[0])
        room = 0.85 * (local / (error + 1e-300)) ** (1 / (history.count + 1))
        if not error <= local:
            length, ahead, steady = length * (room if room > 0.2 else 0.2), ahead[:0], 0
            if length < 4 * EPS * now or not length:
                raise ArithmeticError("the mean field could not be followed in time; raise tol")
            continue
        later = piece.length if length == left else now + length
        end = int(offsets.searchsorted(later, "right"))
        readings = [*readings[-ORDER:], (later, equations.read(new))]
        if end > done and now > _SMOOTH_STEPS * length and len(readings) > ORDER:
            nodes, read = (np.array(each) for each in zip(*readings, strict=True))
            weights = _lagrange((nodes - now) / length, (offsets[done:end] - now) / length)
            values[done:end] = mix(weights, read)
        else:
            for index in range(done, end):
                values[index] = equations.read(history.within(length, offsets[index] - now))
        history.accept(length, new, ahead[0])
        now, done, ahead, steady = later, end, ahead[1:], steady + 1
        # Equal steps share their weights, so a small gain is not taken.
        if room > 1.1 or (room > 1.02 and steady > _AHEAD):
            length, ahead, steady = length * min(room, _GROWTH), ahead[:0], 0
    for part, each in zip(state, new, strict=True):
        part[:] = each


class _History:
    """The last values of F in a ring, and then y: (rates, ORDER + 1, ...) for each part."""

    def __init__(self, equations: Equations, state: State, signals: Array) -> None:
        self._equations, self._rates = equations, np.concatenate(equations.rates)
        self._own = [slice(*each) for each in pairwise(np.cumsum([0, *map(len, state)]))]
        self._rings = [np.zeros((len(y), ORDER + 1, *y.shape[1:]), complex) for y in state]
        self._gaps: tuple[float, ...] = ()  # between the values, the latest first
        self._known: tuple[tuple[float, ...], tuple[Array, Array]] | None = None
        self._newest, self._slopes = 0, state
        self._store(state, signals)

    @property
    def count(self) -> int:
        return len(self._gaps) + 1

    def step(self, length: float, signals: Array) -> tuple[State, float]:
        """The state one step on, and how far it is from the prediction."""
        key = (length, *self._gaps)
        if self._known is None or self._known[0] != key:
            self._known = key, self._weights(length, length)
        weights, last = self._known[1]
        sums = self._sums(weights)
        predicted = tuple(each[0] for each in sums)
        self._slopes = self._equations.slopes(signals, predicted)
        corrected = self._corrected(sums, last)
        return corrected, self._equations.distance(predicted, corrected)

    def within(self, length: float, offset: float) -> State:
        """The state at an offset within the step just taken."""
        weights, last = self._weights(length, offset)
        return self._corrected(self._sums(weights), last)

    def accept(self, length: float, state: State, signals: Array) -> None:
        self._gaps, self._newest = (length, *self._gaps)[: ORDER - 1], (self._newest + 1) % ORDER
        self._store(state, signals)

    def _store(self, state: State, signals: Array) -> None:
        slopes = self._equations.slopes(signals, state)
        for ring, part, slope in zip(self._rings, state, slopes, strict=True):
            ring[:, self._newest], ring[:, ORDER] = slope, part

    def _sums(self, weights: Array) -> list[Array]:
        """Both weighted sums over each ring, as (2, rates, ...)."""
        weights = weights[:, :, np.append((self._newest - np.arange(ORDER)) % ORDER, ORDER)]
        sums = []
        for own, ring in zip(self._own, self._rings, strict=True):
            both = np.empty((2, len(ring), *ring.shape[2:]), complex)
            flat, out = ring.reshape(len(ring), 1, ORDER + 1, -1), both.reshape(2, len(ring), 1, -1)
            # Two products with a vector are twice as fast as one with two rows.
            kind, rows = weights.dtype, np.ascontiguousarray(weights[own, :, None])
            np.matmul(rows, flat.view(kind), out=out.view(kind).swapaxes(0, 1))
            sums.append(both)
        return sums

    def _corrected(self, sums: list[Array], last: Array) -> State:
        for own, both, slope in zip(self._own, sums, self._slopes, strict=True):
            both[1] += np.multiply(last[own, None, None] + 0j, slope, order="C")
        return tuple(each[1] for each in sums)

    def _weights(self, length: float, offset: float) -> tuple[Array, Array]:
        """Those of a ring in y(offset), without and with the new F, (rates, 2, ORDER + 1); F's."""
        rule, nodes = gauss_rules.rule(ORDER + 1), -np.cumsum([0, *self._gaps]) / length
        points, exponents = offset / length * (1 - rule.nodes), offset * self._rates
        integral = offset * decay_moments(exponents)[:, : ORDER + 1] @ rule.analysis
        weights = np.zeros((len(integral), 2, ORDER + 1), integral.dtype)
        with_new = integral @ _lagrange(np.append(1.0, nodes), points)
        weights[:, 0, : self.count] = integral @ _lagrange(nodes, points)
        weights[:, 1, : self.count], weights[:, :, ORDER] = (
            with_new[:, 1:],
            decay(exponents)[:, None],
        )
        return weights, with_new[:, 0]


def _lagrange(nodes: Array, points: Array) -> Array:
    """From values at the nodes to those of their polynomial at the points, (points, nodes)."""
    own = np.eye(len(nodes), dtype=bool)
    factors = (points[:, None, None] - nodes) / (nodes[:, None] - nodes + own)
    return np.where(own, 1, factors).prod(axis=2)
