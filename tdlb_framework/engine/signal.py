"""A function of time as the engine sees it."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np

from .arrays import Array

MAX_PIECES = 200_000
# Pieces are cut off-centre, so that a kink at a round time is not hidden on an edge.
CUT = 0.4859
# Periods are commensurate if their ratio is a fraction of whole numbers up to this.
_MAX_DENOMINATOR = 100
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
            if count * len(cycle) > MAX_PIECES:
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
        grid = stop * (np.arange(samples) + CUT) / samples
        values = self.values(np.concatenate([grid, marks[1:-1], marks[:-1] + CUT * np.diff(marks)]))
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


def common_period(periods: Iterable[float | None]) -> float | None:
    """The shortest period that all share; 0 if all are constant; None if there is none."""
    common = 0.0
    for period in periods:
        if period is None:
            return None
        if period and common and period != common:
            longer, shorter = max(period, common), min(period, common)
            ratio = Fraction(longer / shorter).limit_denominator(_MAX_DENOMINATOR)
            if abs(ratio * shorter - longer) > 1e-14 * longer:
                return None
            common = longer * ratio.denominator
        common = common or period
    return common
