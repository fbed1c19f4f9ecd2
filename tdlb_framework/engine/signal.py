"""A function of time as the engine sees it, and its integral over a window."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from .arrays import EPS, Array

_POINTS = 24  # Chebyshev points on a piece
_SCAN_PIECES = 6144  # pieces of a window in which a function that states nothing is sampled
_MAX_PIECES = 200_000
# Pieces are cut off-centre, so that a kink at a round time is not hidden on an edge.
_CUT = 0.4859
_ORDERS, _ZERO = np.arange(_POINTS + 1.0), np.zeros(1)
_PROBES = (np.arange(1, 6) * 0.6180339887498949) % 1


@dataclass
class Signal:
    """V(t) for t ≥ 0, with whatever is known about it.

    Attributes
    ----------
    values : times -> real, finite values
    integral : times -> ψ(t), if known
    period : V(t + period) = V(t) from `onset` on; 0 if V is constant from then; None if unknown
    jumps : sorted times of jumps, kinks and narrow features; those past `onset` repeat.
        None if unknown.
    hints : other times worth a look
    peak : the largest |V| seen so far
    gap : the widest distance between samples in a search for features
    spikes : times of features found that are narrower than `gap`
    """

    label: str
    values: Callable[[Array], Array]
    integral: Callable[[Array], Array] | None = None
    period: float | None = None
    onset: float = 0.0
    jumps: Array | None = None
    hints: Callable[[], Array] | None = None
    peak: float = 0.0
    gap: float = 0.0
    spikes: list[float] = field(default_factory=list)
    checked: bool = False

    def repeated(self, marks: Array | None, start: float, stop: float) -> Array:
        """The onset and these times within (start, stop); those in the first period repeat."""
        times = np.append(() if marks is None else marks, self.onset)
        if self.period and marks is not None and stop > self.onset:
            cycle = marks[(marks >= self.onset) & (marks <= self.onset + self.period)]
            first = max(0, math.floor((start - self.onset) / self.period) - 1)
            count = math.ceil((stop - self.onset) / self.period) + 1 - first
            if count * len(cycle) > _MAX_PIECES:
                raise TooRough(self.label)
            if len(cycle):
                times = np.append(times, cycle + self.period * (first + np.arange(count))[:, None])
        return np.unique(times[(times > start) & (times < stop)])

    def survey(self, stop: float, samples: int = 128) -> tuple[float, float]:
        """A first look at [0, stop], to size the work: the lowest and highest value seen."""
        if self.period is not None:
            stop = min(stop, self.onset + (self.period or 1.0))
        marks = np.append(self.repeated(self.jumps, 0, stop), self.hints() if self.hints else ())
        marks = np.unique(np.append(marks[(marks > 0) & (marks < stop)], [0, stop]))
        grid = stop * (np.arange(samples) + _CUT) / samples
        values = self.values(
            np.concatenate([grid, marks[1:-1], marks[:-1] + _CUT * np.diff(marks)])
        )
        self.peak = max(self.peak, float(np.abs(values).max()))
        return float(values.min()), float(values.max())

    def check_period(self) -> None:
        """Raise unless V repeats as stated. A wrong period would give a wrong result."""
        if self.checked or self.period is None:
            return
        span = self.period or 7.3 * (1 + self.onset)
        times = self.onset + span * (_PROBES + np.array([[0.0], [1.0], [7.0]]))
        self.compare_cycles(times, self.values(times.ravel()).reshape(3, -1))

    def compare_cycles(self, times: Array, values: Array) -> None:
        """Raise unless the rows of `values`, whole periods apart, agree."""
        excess = np.abs(values - (values[0] if self.period else values[0, 0]))
        if excess.max() > 1e-8 * np.abs(values).max():
            cycle, point = np.unravel_index(excess.argmax(), excess.shape)
            first = point if self.period else 0
            self.survey(math.inf, 1024)
            if excess.max() > 1e-8 * self.peak:
                raise ValueError(
                    f"{self.label} states period={self.period!r} from t = {self.onset:g}, but is "
                    f"{values[0, first]:.10g} at t = {times[0, first]:.10g} and "
                    f"{values[cycle, point]:.10g} at t = {times[cycle, point]:.10g}; "
                    "state the period to full precision, or leave it out"
                )
        self.checked = True


class TooRough(ValueError):
    """A signal needs more pieces in one window than are allowed."""

    def __init__(self, label: str) -> None:
        super().__init__(
            f"{label} could not be resolved: it is noisy, singular, or has too many jumps. "
            "Smooth it, raise tol, or pass its samples as a 'tabulated' waveform"
        )


@cache
def _chebyshev() -> tuple[Array, Array, Array, Array]:
    """Points in [0, 1]; and matrices to coefficients, to their integral, and to its bulge."""
    points = chebyshev.chebpts2(_POINTS)
    analysis = np.linalg.inv(chebyshev.chebvander(points, _POINTS - 1)).T
    integration = chebyshev.chebint(np.eye(_POINTS), lbnd=-1, scl=0.5).T
    synthesis = chebyshev.chebvander(points, _POINTS).T
    points = (points + 1) / 2
    return points, analysis, integration, synthesis - np.outer(synthesis[:, -1], points)


class Profile:
    """ψ = ∫V on [start, stop], as Chebyshev pieces that are halved until each is resolved.

    A jump that the signal does not state ends up inside a piece too short to matter.

    Attributes
    ----------
    breaks : the times at which V is not smooth, stated or found
    """

    def __init__(
        self, signal: Signal, start: float, stop: float, accuracy: float, pieces: int = 8
    ) -> None:
        stated = signal.repeated(signal.jumps, start, stop)
        edges = [np.array([start, stop]), stated]
        searching = signal.jumps is None or signal.integral is None
        count = _SCAN_PIECES if searching else pieces
        edges.append(start + (stop - start) * (np.arange(count) + _CUT) / count)
        if searching:
            edges.append(signal.repeated(signal.hints() if signal.hints else None, start, stop))
        left, right, series, rough = _resolve(signal, np.unique(np.concatenate(edges)), accuracy)

        _, _, integration, bulge = _chebyshev()
        self._left, self._width, self._stretch = left, right - left, 2 / (right - left)
        self._series = (series @ integration) * self._width[:, None]
        # Extended precision keeps differences of ψ accurate far into the window.
        areas = self._series.sum(axis=1).astype(np.longdouble)
        self._before = np.cumsum(areas) - areas
        # The rounding error of ψ on each piece: that of its sum, and that of the sampled times.
        swing = np.abs(series[:, 1:]).sum(axis=1)
        self._noise = EPS * (48 * np.abs(self._series).sum(axis=1) + 4 * swing * right)
        self.breaks = np.union1d(stated, (left + right)[rough] / 2)

        # Each piece is witnessed at its edge and where ψ strays furthest from a straight line.
        points = _chebyshev()[0]
        stray = self._series @ bulge
        worst = np.abs(stray).argmax(axis=1)
        rise = stray[np.arange(len(left)), worst] + areas * points[worst]
        self._witness_offsets = np.stack([0 * left, self._width * points[worst]], axis=1)
        self._witness_phases = np.stack([self._before, self._before + rise], axis=1)

        if signal.integral is not None:
            self._check_integral(signal, np.append(left, stop), np.cumsum(areas), accuracy)
        if searching:
            gap = (stop - start) / _SCAN_PIECES * float(np.diff(points).max())
            signal.gap = max(signal.gap, gap)
            self._find_spikes(signal, gap, np.concatenate([[start], stated, [stop]]), accuracy)

    def phase(self, start: float, offsets: Array) -> Array:
        """ψ(start + offsets) − ψ(start)."""
        return self.panel(start, 0.0, offsets)[0]

    def panel(
        self, start: float, length: float, offsets: Array
    ) -> tuple[Array, Array, Array, float]:
        """`phase`; then offsets that expose any feature in the panel, their phases, and the noise."""
        offsets = np.concatenate([offsets, _ZERO])
        piece = self._left[1:].searchsorted(start + offsets, "right")
        x = ((start - self._left[piece]) + offsets) * self._stretch[piece] - 1
        angles = np.arccos(np.minimum(np.maximum(x, -1), 1))[:, None] * _ORDERS
        local = np.vecdot(np.cos(angles), self._series[piece])
        origin = self._before[piece[-1]] + local[-1]
        phases = (self._before[piece[:-1]] - origin).astype(float) + local[:-1]

        pieces = slice(piece[-1], max(self._left.searchsorted(start + length), piece[-1] + 1))
        points = (self._left[pieces, None] - start) + self._witness_offsets[pieces]
        inside = (points > 0) & (points < length)
        seen = (self._witness_phases[pieces][inside] - origin).astype(float)
        return phases, points[inside], seen, float(self._noise[pieces].max())

    def _check_integral(self, signal: Signal, edges: Array, found: Array, accuracy: float) -> None:
        assert signal.integral is not None
        stated = signal.integral(edges)
        excess = np.abs(stated[1:] - stated[0] - found.astype(float))
        size = np.abs(stated).max() + signal.peak * (edges[-1] - edges[0])
        if excess.max() > 1e-9 * size + accuracy * len(edges):
            worst = excess.argmax()
            raise ValueError(
                f"{signal.label} states an integral that rises by "
                f"{stated[worst + 1] - stated[0]:.10g} from t = {edges[0]:.10g} to "
                f"{edges[worst + 1]:.10g}, but its values add up to {float(found[worst]):.10g}; "
                "correct the integral, or list any narrow pulse in its jumps"
            )

    def _find_spikes(self, signal: Signal, gap: float, known: Array, accuracy: float) -> None:
        """Note unstated features that fit between two samples of the search. Others may too."""
        centres = (self._left + self._width / 2)[self._width < gap]
        centres = centres[known.searchsorted(centres - gap) == known.searchsorted(centres + gap)]
        if len(centres):
            times = centres + gap * np.array([-0.9, -0.45, 0, 0.45, 0.9])[:, None]
            far_left, left, middle, right, far_right = signal.values(times.ravel()).reshape(5, -1)
            height = np.minimum(abs(middle - left), abs(middle - right))
            surroundings = np.maximum(abs(left - far_left), abs(right - far_right))
            peaked = (middle - left) * (middle - right) > 0
            found = peaked & (height > 100 * surroundings) & (height * gap > accuracy)
            signal.spikes += centres[found][:1].tolist()


def _resolve(signal: Signal, edges: Array, accuracy: float) -> tuple[Array, Array, Array, Array]:
    """Pieces in order: left and right ends, Chebyshev series of V, and whether V is rough there."""
    points, analysis, _, _ = _chebyshev()
    left, right = edges[:-1], edges[1:]
    finished: list[tuple[Array, Array, Array, Array]] = []
    count = len(left)
    while len(left):
        if count > _MAX_PIECES + len(edges) or len(finished) > 300:
            raise TooRough(signal.label)
        width = right - left
        times = left[:, None] + width[:, None] * points
        # The ends are sampled just inside, where V has its one-sided limits.
        inset = np.minimum(16 * EPS * right, 1e-3 * width)
        times[:, 0] += inset
        times[:, -1] -= inset
        values = signal.values(times.ravel()).reshape(times.shape)
        series = values @ analysis
        size = np.abs(values).max(axis=1)
        signal.peak = max(signal.peak, float(size.max()))
        tail = np.abs(series[:, -4:]).max(axis=1)
        spread = np.abs(series[:, 1:]).sum(axis=1)
        noise = EPS * (16 * size + 8 * spread * right / width)
        done = (tail * width < 1e-3 * accuracy) | (tail <= noise)
        rough = (tail > 1e-5 * spread) & (tail * width > 1e-7 * accuracy) & (tail > 99 * EPS * size)
        finished.append((left[done], right[done], series[done], rough[done]))
        cut = (left + _CUT * width)[~done]
        left, right = np.append(left[~done], cut), np.append(cut, right[~done])
        count += len(cut)
    left, right, series, rough = (np.concatenate(part) for part in zip(*finished, strict=True))
    order = np.argsort(left)
    return left[order], right[order], series[order], rough[order]
