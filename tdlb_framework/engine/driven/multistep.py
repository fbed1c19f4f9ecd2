"""Steps for dy/dt = −ν y + F(t, y), in which F is the polynomial through its last few values.

    y(t + h) = e^{−νh} y(t) + ∫₀^h e^{−ντ} F(t + h − τ) dτ

As on a panel, the integral is exact however fast a pole. F is first extrapolated, and then
corrected by its value in the state so predicted. That correction bounds the error.
"""

from collections.abc import Iterable

import numpy as np

from ...checks import progress
from ..numerics import gauss_rules
from ..numerics.arrays import EPS, Array, mix
from ..numerics.fermi import decay
from .mean_field_equations import MeanFieldEquations
from .panels import decay_moments
from .pieces import Piece

_GROWTH = 1.3  # of a step; faster growth makes the extrapolation magnify rounding
_SMOOTH_STEPS = 30  # from a jump, after which t log t can be interpolated
_AHEAD = 64  # equal steps for which the signals are evaluated at once


def follow(
    whole: MeanFieldEquations, pieces: Iterable[Piece], times: Array, order: int, local: float
) -> Array:
    """The readings at sorted times after 0, from y = 0, by steps that each err by under `local`.

    F is extrapolated from `order` values. They are kept from one piece to the next if the first
    step there succeeds, since the signals then join smoothly.
    """
    history, done, length = _History(whole, whole.at_rest(), order), 0, np.inf
    values = np.zeros((len(times), *history.readings[0].shape), history.readings[0].dtype)
    for piece in pieces:
        offsets = np.minimum(times[times <= piece.end] - piece.start, piece.length)
        now, steady, ahead, jumped = 0.0, 0, np.empty(0), piece.length < length
        while now < piece.length:
            if jumped or length < history.equations.shortest_step:
                history = _History(whole, history.equations.completed(history.state), order)
                history.start(piece.values(np.array([now]))[0])
                length, jumped = local**0.5 / whole.bandwidth, False  # a step of second order
            if (left := piece.length - now) < 2 * length:  # so that the last step is no sliver
                length, ahead = left if left <= length else left / 2, ahead[:0]
            if not len(ahead):
                ahead = piece.values(now + length * np.arange(1, 2 + min(steady, _AHEAD)))
                progress.report((piece.start + now) / times[-1])
            error = history.step(length, ahead[0])
            room = 0.85 * (local / (error + 1e-300)) ** (1 / (len(history.gaps) + 2))
            if not error <= local:
                length, ahead, steady = length * (room if room > 0.2 else 0.2), ahead[:0], 0
                jumped = not now and history.age > 0
                if length < 4 * EPS * now or not length:
                    raise ArithmeticError("the mean field could not be followed in time; raise tol")
                continue
            later = piece.length if length == left else now + length
            end = int(offsets.searchsorted(later, "right"))
            values[done:end] = history.accept(length, ahead[0], offsets[done:end] - now)
            now, done, ahead, steady = later, end, ahead[1:], steady + 1
            # Equal steps share their weights, so a small gain is not taken.
            if room > 1.1 or (room > 1.02 and steady > _AHEAD):
                length, ahead, steady = length * min(room, _GROWTH), ahead[:0], 0
            elif steady == _SMOOTH_STEPS and history.equations is whole:
                history.merge_poles(length)
    return values


class _History:
    """The last values of F in a ring, between two places that take turns to hold y.

    Attributes
    ----------
    gaps : the times between those values, the latest first
    age : the time since the first value
    readings : the readings in the last few states, the latest first
    """

    _known: tuple[object, Array] | None  # the last weights, and the steps that they are for

    def __init__(self, equations: MeanFieldEquations, state: Array, order: int) -> None:
        self.gaps: tuple[float, ...] = ()
        self.age, self.readings = 0.0, [equations.read(state)]
        self._order, self._newest, self._turn = order, 0, 0
        self._hold(equations, np.zeros((order + 3, *state.shape)))
        self.state[:] = state

    @property
    def state(self) -> Array:
        return self._ring[-self._turn]

    def start(self, signals: Array) -> None:
        self.equations.slopes(signals, self.state, self._ring[1 + self._newest])

    def merge_poles(self, length: float) -> None:
        """Go on with the rows that suffice for steps of this length."""
        equations, rows = self.equations.merged(length)
        self._hold(equations, self._ring.take(rows, axis=1))

    def step(self, length: float, signals: Array) -> float:
        """Find the state one step on, and return how far it is from the prediction."""
        if self._known is None or self._known[0] != (length, self.gaps):
            self._known = (length, self.gaps), self._weights(length, length)
        predictor, corrector = self._known[1]
        predicted, slopes = self._scratch, self._ring[1 + (self._newest + 1) % (self._order + 1)]
        self._sum(predictor, predicted)
        self.equations.slopes(signals, predicted, slopes)
        predicted -= self._sum(corrector, self._ring[self._turn - 1])
        if not np.isfinite(error := self.equations.magnitude(predicted)):
            slopes[:] = 0  # it has no weight in the next prediction, but is multiplied
        return error

    def accept(self, length: float, signals: Array, offsets: Array) -> Array:
        """Keep the step just found, and return the readings at these offsets within it."""
        read = self.equations.read
        self.readings = [read(self._ring[self._turn - 1]), *self.readings[: self._order]]
        if not len(offsets):
            values = self.readings[0]
        elif self.age > _SMOOTH_STEPS * length and len(self.readings) > self._order:
            values = mix(_lagrange(self._nodes(length), offsets / length), np.array(self.readings))
        else:
            weights = (self._weights(length, each)[1] for each in offsets)
            values = np.array([read(self._sum(each, self._scratch)) for each in weights])
        self.gaps, self.age = (length, *self.gaps)[: self._order - 1], self.age + length
        self._newest, self._turn = (self._newest + 1) % (self._order + 1), 1 - self._turn
        self.start(signals)
        return values

    def _hold(self, equations: MeanFieldEquations, ring: Array) -> None:
        self.equations, self._ring, self._scratch = equations, ring, np.empty_like(ring[0])
        self._known = None
        self._rates, self._own = np.unique(equations.rates, return_inverse=True)
        # For each turn and newest value, the weight that belongs to each place in the ring.
        count = self._order + 1
        ages = (np.arange(count)[:, None] + 1 - np.arange(count)) % count
        self._places = np.insert(ages, 0, count, axis=1), np.insert(ages, count, count, axis=1)

    def _sum(self, weights: Array, out: Array) -> Array:
        """The sum of the values of F and of y, with weights (rows, 1, order + 2)."""
        kind, turn = weights.dtype, self._turn
        ring = self._ring[turn : turn + self._order + 2].view(kind).swapaxes(0, 1)
        np.matmul(weights.take(self._places[turn][self._newest], 2), ring, out.view(kind)[:, None])
        return out

    def _nodes(self, length: float) -> Array:
        """The times of the new F and of the others, in steps from the start of this one."""
        return np.append(1.0, -np.cumsum([0, *self.gaps]) / length)

    def _weights(self, length: float, offset: float) -> Array:
        """Those of the new F, the others and y in y(offset): without the new F, and with it."""
        rule, nodes = gauss_rules.rule(self._order + 1), self._nodes(length)
        points, exponents = offset / length * (1 - rule.nodes), offset * self._rates
        integral = offset * decay_moments(exponents)[:, : self._order + 1] @ rule.analysis
        weights = np.zeros((2, len(integral), self._order + 2), integral.dtype)
        weights[0, :, 1 : len(nodes)] = integral @ _lagrange(nodes[1:], points)
        weights[1, :, : len(nodes)] = integral @ _lagrange(nodes, points)
        weights[:, :, -1] = decay(exponents)
        return weights[:, self._own, None]


def _lagrange(nodes: Array, points: Array) -> Array:
    """From values at the nodes to those of their polynomial at the points, (points, nodes)."""
    own = np.eye(len(nodes), dtype=bool)
    factors = (points[:, None, None] - nodes) / (nodes[:, None] - nodes + own)
    return np.where(own, 1, factors).prod(axis=2)
