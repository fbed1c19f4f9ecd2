"""Steps far longer than a panel, for strong losses, far levels and slow signals.

The evolution over a fixed length is a smooth function of its start, however stiff H_eff is.
So it is held at a few Chebyshev starts, and composed with itself there to double the length.
The cost grows with the logarithm of the number of panels.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from ...checks.limits import require_memory
from ..numerics import gauss_rules
from ..numerics.arrays import EPS, Array, blocks, mix
from .evolution import Evolution, joined
from .panels import Panels

_MOST_STARTS = 48  # past this many, the range of starts is halved
_FEWEST_STARTS = 12  # if memory allows fewer, doubling does not pay
_LEVELS_BYTES = 2**31  # for all lengths together
_BATCH_BYTES, _LEAST_BATCH = 2**21, 6  # a batch stays in the cache, unless that costs many passes


@dataclass(frozen=True)
class Level:
    """The maps of one length, as a Chebyshev series in their start from `low` to `high`."""

    length: float
    low: float
    high: float
    series: Evolution

    def at(self, starts: Array) -> Evolution:
        """The maps from these starts; a single one if it holds for all."""
        if len(self.series) == 1:
            return self.series
        points = np.clip(2 * (starts - self.low) / (self.high - self.low) - 1, -1, 1)
        weights = np.cos(np.arccos(points)[:, None] * np.arange(len(self.series)))
        return _mixed(weights, self.series, self.length)


@dataclass(frozen=True)
class Steps:
    """`count` equal steps from `start` within a piece: panels, or maps of the last level."""

    panels: Panels
    levels: tuple[Level, ...]
    start: float
    count: int

    @property
    def length(self) -> float:
        return self.levels[-1].length if self.levels else self.panels.length

    def maps(self, starts: Array) -> Evolution:
        """The maps of one step from each of these starts."""
        if self.levels:
            return self.levels[-1].at(starts)
        return self.panels.maps(starts, np.full(len(starts), self.length))

    def __iter__(self) -> Iterator[Evolution]:
        for part in self.batches(self.count):
            batch = self.maps(self.start + self.length * np.arange(part.start, part.stop))
            for index in range(part.stop - part.start):
                yield batch[index : index + 1] if len(batch) > 1 else batch

    def batches(self, count: int) -> Iterator[slice]:
        least = _LEAST_BATCH if self.levels else 1
        each = map_bytes(self.panels)
        return blocks(count, each, max(_BATCH_BYTES, least * each))

    def within(self, offsets: Array, rows: Array) -> tuple[Array, Evolution]:
        """For times in the piece: the step that holds each, and `rows` of the map from its start.

        That map is part of a panel, preceded by one level for each binary digit of the time.
        """
        panels, depth = self.panels, max(len(self.levels) - 1, 0)
        index = np.ceil((offsets - self.start) / panels.length).astype(np.int64) - 1
        index = np.clip(index, 0, (self.count << depth) - 1)
        starts = self.start + index * panels.length
        result = panels.maps(starts, np.clip(offsets - starts, 0, 1.01 * panels.length), rows)
        for digit, level in enumerate(self.levels[:depth]):
            chosen = np.flatnonzero(index >> digit & 1)
            prefixes = index[chosen] >> digit + 1 if len(level.series) > 1 else 0 * chosen
            distinct, which = np.unique(prefixes, return_inverse=True)
            for part in self.batches(len(distinct)):
                inside = (which >= part.start) & (which < part.stop)
                earlier = level.at(self.start + 2 * level.length * distinct[part])
                result[chosen[inside]] = result[chosen[inside]].after_each(
                    earlier, which[inside] - part.start, panels.dynamics.poles
                )
        return index >> depth, result


def map_bytes(panels: Panels) -> int:
    """The size of one whole map."""
    dynamics = panels.dynamics
    size, channels = dynamics.hamiltonian.coupling.shape
    return 16 * size * (size + len(dynamics.poles.rates) * channels) * (1 + dynamics.quadratic)


def longest_steps(panels: Panels, accuracy: float) -> Iterator[Steps]:
    """Steps that fill a piece, each as long as it pays to make them."""
    most = int(_LEVELS_BYTES / (map_bytes(panels) * max(1, math.log2(panels.count / 8))))
    steps = Steps(panels, (), 0.0, panels.count)
    if panels.piece.constant:
        yield from _lengthen(steps, 1, 1, accuracy)
    elif most < _FEWEST_STARTS or panels.count < 8:
        yield steps
    else:
        yield from _lengthen(steps, _first_guess(panels), min(most, _MOST_STARTS), accuracy)


def _lengthen(steps: Steps, starts: int, most: int, accuracy: float) -> Iterator[Steps]:
    """Add levels while each needs fewer `starts` than the steps that it saves."""
    while not (steps.levels and steps.count % 2):
        count = steps.count // 2 if steps.levels else steps.count
        if starts >= count:
            break
        if starts > most:
            if steps.count % 2:
                break
            for half in (0, steps.count // 2):
                start = steps.start + half * steps.length
                part = Steps(steps.panels, steps.levels, start, steps.count // 2)
                yield from _lengthen(part, min(most, math.ceil(0.7 * starts)), most, accuracy)
            return
        if (level := _next_level(steps, starts, accuracy)) is None:
            starts = math.ceil(1.4 * starts)
        else:
            steps = Steps(steps.panels, (*steps.levels, level), steps.start, count)
            if starts > 1:
                starts = math.ceil(1.15 * len(level.series)) + 3
    yield steps


def _next_level(steps: Steps, count: int, accuracy: float) -> Level | None:
    """The first level, or one twice as long as the last; None if `count` starts are too few."""
    dynamics, length = steps.panels.dynamics, steps.length * (2 if steps.levels else 1)
    require_memory(3 * count * map_bytes(steps.panels), "a long time step", "use fewer orbitals")
    low, high = steps.start, steps.start + steps.count * steps.length - length
    points = chebyshev.chebpts1(count)
    starts = low + (high - low) * (points + 1) / 2
    batches = []
    for part in steps.batches(count):
        maps = steps.maps(starts[part])
        if steps.levels:
            maps = steps.maps(starts[part] + steps.length).after(maps, dynamics.poles)
        batches.append(maps if len(maps) > 1 else maps[np.zeros(part.stop - part.start, int)])
    if count == 1:
        return Level(length, low, high, batches[0])
    series = _mixed(_analysis(points), joined(batches), length)

    def squares(part: Array) -> Array:
        return np.vecdot(part, part).real

    coupling, weights = dynamics.hamiltonian.coupling, np.abs(dynamics.poles.weights) ** 2
    sizes = squares(series.propagator.reshape(count, -1)) + squares(series.gain.reshape(count, -1))
    memory = np.einsum("mqlc,mqlc->ml", *[series.memory.view(float)] * 2)
    sizes += memory @ weights / (np.vdot(coupling, coupling).real or 1.0)
    # The phase only turns what has not decayed.
    surviving = min(1.0, float(squares(series.propagator.reshape(count, -1)).sum()))
    sizes += squares(series.phase) * surviving
    rounding = 16 * EPS * math.sqrt(len(coupling))
    allowed = max(dynamics.error_rate * length, rounding * 16 * length / steps.panels.length)
    allowed = max(min(allowed, accuracy / 4), rounding * (1 + np.abs(series.phase).max(initial=0) * surviving))
    needed = int(np.flatnonzero(sizes > allowed**2).max(initial=0)) + 1
    return Level(length, low, high, series[:needed]) if needed <= count - 2 else None


def _first_guess(panels: Panels) -> int:
    """About how many starts a panel needs: as many as the phase that a signal winds on it."""
    points, (nodes, weights) = chebyshev.chebpts1(4 * _MOST_STARTS), gauss_rules.gauss(8)
    starts = (panels.piece.length - panels.length) * (points + 1) / 2
    phases = panels.length * weights @ panels.piece.values(starts[:, None] + panels.length * nodes)
    sizes = np.abs(_analysis(points) @ np.exp(1.5j * phases)).max(axis=1)
    return int(np.flatnonzero(sizes > max(panels.accuracy / 4, 256 * EPS)).max()) + 4


def _analysis(points: Array) -> Array:
    """Takes values at the Chebyshev points to coefficients."""
    count = len(points)
    angles = np.pi / (2 * count) * (np.outer(np.arange(count), np.arange(2 * count - 1, 0, -2)) % (4 * count))
    matrix = 2 / count * np.cos(angles)
    matrix[0] /= 2
    return matrix


def _mixed(weights: Array, maps: Evolution, length: float) -> Evolution:
    lengths = np.full(len(weights), length)
    return Evolution(lengths, *(mix(weights, part) for part in maps.parts[1:]))
