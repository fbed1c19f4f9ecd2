"""An independent part of a lead, and its fits.

A channel works in x = (E − center)/scale, with a dimensionless σ(x) of order one in its band.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..numerics.arrays import Array
from .rational_fit import loewner_fit, passive_forms
from .realisation import Realisation, norms, reflection_of
from .truncation import truncated

# Rounding in the Riccati equation allows no better fit.
FINEST = 1e-11
# The shares of a fit's accuracy that go to the broadening and to the cut of singular values.
_BROADENING, _ROUNDING, _CUT = 0.005, 1.0, 0.3
# Stands for +0: far enough above rounding to tell outgoing waves from incoming ones.
INFINITESIMAL = 2e-14
# Detail within this distance of a singularity counts in proportion, as in an integral over energy.
_SHARPEST = 0.02
# The most samples in one fit, which then takes about a minute.
_MOST_SAMPLES = 6000


@dataclass(frozen=True)
class Demand:
    """Where Σ is needed.

    Attributes
    ----------
    resolution : 1/duration, the distance from the real axis at which a run sees Σ
    window : the range of energies that matter
    fermi : the first Matsubara energies μ + iπ/β; None if they may lie anywhere
    """

    resolution: float
    window: tuple[float, float]
    fermi: tuple[complex, ...] | None

    def scaled(self, center: float, scale: float) -> "Demand":
        low, high = ((each - center) / scale for each in self.window)
        fermi = self.fermi and tuple((each - center) / scale for each in self.fermi)
        return Demand(self.resolution / scale, (low, high), fermi)


class Channel(ABC):
    """σ(x) on `rank` ports, known in the upper half-plane."""

    rank: int

    def __init__(self) -> None:
        self._fits: dict[int, Realisation] = {}

    @abstractmethod
    def reflection(self, z: Array) -> Array:
        """R = (σ + i)(σ − i)⁻¹ at Im z > 0, of shape (points, rank, rank)."""

    @abstractmethod
    def singularities(self, accuracy: float) -> Array:
        """Points at or below the real axis; σ is smooth on the scale of the distance to them."""

    @property
    def at_infinity(self) -> Array:
        """R(∞)."""
        return -np.eye(self.rank, dtype=complex)

    def realise(self, accuracy: float, demand: Demand) -> Realisation:
        """The fewest orbitals found that meet the demand, with the error they reach."""
        accuracy = min(max(accuracy, FINEST), 0.1)
        z, weights, spacing = _probes(self.singularities(accuracy), accuracy, demand)
        exact = self.reflection(z)

        def error(candidate: Realisation) -> float:
            return float((weights * norms(reflection_of(candidate.self_energy(z)) - exact)).max())

        best = None
        first = math.ceil(-2 * math.log10(accuracy) - 1e-9)
        for level in range(first, first + 8, 2):  # in half decades, so that fits are shared
            if level not in self._fits:
                self._fits[level] = self._fit(max(10 ** (-level / 2), FINEST))
            fit = replace(self._fits[level], error=error(self._fits[level]))
            if best is not None and fit.error > best.error / 2:
                break
            best = fit
            if fit.error < accuracy or 10 ** (-level / 2) <= FINEST:
                break
        assert best is not None
        return truncated(
            best, z, weights * np.sqrt(spacing), error, max(accuracy, 1.2 * best.error)
        )

    def _fit(self, accuracy: float) -> Realisation:
        """A passive fit on the whole real axis."""
        singularities, rounded = self._rounded(accuracy)
        density = (1.5 + 0.17 * math.log(1 / accuracy)) * min(1.3, self.rank)
        x = graded(singularities, density, 200, 2 * (self.rank - 1))
        if len(x) > _MOST_SAMPLES and accuracy < 0.01:
            return self._fit(10 * accuracy)
        values, exact = np.split(rounded(np.append(x, (x[1:] + x[:-1]) / 2)), [len(x)])
        cut, width = _CUT * accuracy, 2 * max(2, np.abs(singularities).max())
        for attempt in range(5):
            fit = loewner_fit(x, values, self.at_infinity, cut, width)
            fresh = (x[1:] + x[:-1]) / 2
            weights = np.minimum(1, distance(fresh, singularities) / _SHARPEST) ** 0.5
            misses = weights * norms(fit(fresh) - exact)
            wrong = misses > accuracy * 0.7
            if not wrong.any() or attempt == 4 or len(x) + wrong.sum() > _MOST_SAMPLES:
                break
            if attempt % 2 == 0 and misses.max() < 3 * accuracy:
                cut /= 3
                continue
            wrong = np.convolve(wrong, np.ones(5), "same") > 0
            order = np.argsort(np.append(x, fresh[wrong]))
            x, values = np.append(x, fresh[wrong])[order], np.vstack([values, exact[wrong]])[order]
            exact = rounded((x[1:] + x[:-1]) / 2)

        probes = np.concatenate([x, fresh, fit.poles.real, [1e3, -1e3, 1e6]])
        fitted = fit(probes)
        excess = np.linalg.norm(fitted, 2, axis=(1, 2)).max() - 1
        margin = max(1.5 * excess, 0.05 * accuracy)
        room = distance(probes, singularities)
        z, weights = probes + 0.1j * room, np.minimum(1, room / _SHARPEST)
        fitted = fit(z)
        best = Realisation(np.zeros((self.rank, self.rank)), np.zeros((self.rank, 0)), self.rank, 2)
        while margin < best.error / 2:
            for form in passive_forms(fit, margin):
                error = float((weights * norms(reflection_of(form.self_energy(z)) - fitted)).max())
                if error < max(accuracy / 3, 1.5 * margin * math.sqrt(self.rank)):
                    return form
                if error < best.error:
                    best = replace(form, error=error)
            margin *= 4
        return best

    def _rounded(self, accuracy: float) -> tuple[Array, Callable[[Array], Array]]:
        """R(φ(x)), which is causal like R but smooth at its singularities, and their new places.

        φ(x) = x − Σ_k (b_k/2)² / (x − x_k + i b_k) moves a square-root edge from x_k to
        x_k − i b_k, and is felt elsewhere only to order b². Each b_k is as large as allowed.
        """
        points, lowest = self.singularities(accuracy), _BROADENING * accuracy + INFINITESIMAL
        heights = np.geomspace(lowest, 0.01, int(math.log(0.01 / lowest)) + 2)
        sharp = points[-points.imag < math.sqrt(accuracy)]
        depths = np.zeros(len(sharp))
        if len(sharp):
            values = self.reflection((sharp.real[:, None] + 1j * heights).ravel())
            steps = np.linalg.norm(
                np.diff(values.reshape(len(sharp), len(heights), -1), axis=1), axis=2
            )
            harmless = np.cumprod(steps * heights[1:] < _ROUNDING * accuracy * _SHARPEST, axis=1)
            depths = heights[harmless.sum(1)]
        useful = depths > -sharp.imag
        moved = sharp.real[useful] - 1j * depths[useful]

        def rounded(x: Array) -> Array:
            return self.reflection(
                x + 1j * lowest - 1 / (x[:, None] - moved) @ (moved.imag / 2) ** 2
            )

        return np.append(points[~np.isin(points, sharp[useful])], moved) - 1j * lowest, rounded


def graded(singularities: Array, density: float, reach: float, background: float = 0) -> Array:
    """Ascending real points, about `density` of them within each one's distance to a singularity.

    They extend to `reach` times the singularities' own range, or 1, on either side. The
    `background` adds points across the whole band.
    """
    marks = np.unique(singularities.real)
    reach *= max(1.0, np.abs(singularities).max())
    steps = 2.0 ** np.arange(math.floor(math.log2(-singularities.imag.max())), math.log2(reach) + 1)
    # A dyadic grid resolves the distance well enough to integrate its inverse.
    fine = np.unique(
        np.append(marks, np.round(marks[:, None, None] / steps + np.arange(-2, 3)[:, None]) * steps)
    )
    fine = fine[np.abs(fine) <= reach]
    rate = 1 / distance(fine, singularities) + background / (4 + fine**2)
    count = np.append(0, np.cumsum(np.diff(fine) * np.sqrt(rate[1:] * rate[:-1]))) * density
    return np.interp(np.linspace(0, count[-1], int(count[-1]) + 2), count, fine)


def distance(z: Array, singularities: Array) -> Array:
    """From each point to the nearest singularity."""
    return np.concatenate(
        [
            np.abs(part[:, None] - singularities).min(1)
            for part in np.array_split(z, len(z) // 512 + 1)
        ]
    )


def _probes(singularities: Array, accuracy: float, demand: Demand) -> tuple[Array, Array, Array]:
    """Points z at which a run sees σ, the weight of an error at each, and their spacing.

    Up to the time 1/resolution, a run depends on σ along Im z = resolution, and through its
    initial state on σ at the Matsubara energies. Nearer to the real axis, those enter as an
    integral along Im z, so the weight falls with the distance to a singularity.
    """
    (low, high), density = demand.window, 4
    lowest = _SHARPEST * accuracy + INFINITESIMAL
    height = min(max(demand.resolution, lowest), 1.0)
    x = graded(singularities - 1j * height, density, 30)
    top = 100.0
    if math.isfinite(high - low):
        top = max((high - low) / 2, height)
        nodes = low + (high - low) * (1 - np.cos(np.linspace(0, np.pi, 24))) / 2
        x = np.unique(np.append(x[(low < x) & (x < high)], nodes))
    else:
        x = np.append(
            x[(low < x) & (x < high)], [each for each in (low, high) if math.isfinite(each)]
        )
    points = [x + 1j * height]
    if demand.fermi is None:
        below = graded(singularities - 1j * lowest, density / 2, 1)
        below = below[(low <= below) & (below <= high)]
        points.append(below + 1j * np.minimum(distance(below, singularities) + lowest, height))
    for first in demand.fermi or ():
        bottom = max(first.imag, lowest, distance(np.array([first.real]), singularities)[0] / 10)
        if bottom < top:
            heights = np.geomspace(bottom, top, int(2 * math.log(top / bottom)) + 2)
            points.append(first.real + 1j * np.append(max(first.imag, lowest), heights))
    z = np.concatenate(points)
    room = distance(z, singularities)
    return (
        z,
        np.minimum(1, room / min(_SHARPEST, demand.resolution or _SHARPEST)),
        room / (1 + np.abs(z) ** 2 / 16),
    )
