"""The range of energies over which a Kwant lead conducts."""

import math
from collections.abc import Callable

import numpy as np
from scipy import optimize

from ...engine.numerics.arrays import Array, dagger
from .leads import KwantLead, level_width

_MOMENTA = np.linspace(-np.pi, np.pi, 48, endpoint=False)
# Bands closer than this share of the hopping touch, as at a Dirac point.
_TOUCHING = 1e-6
# A lead given as a function is closed where Γ falls below this share of its reference value.
_CLOSED = 1e-4


def open_range(lead: KwantLead, energy: float) -> tuple[float, float] | None:
    """The widest (low, high) around `energy` in which a channel is open throughout.

    None if the lead has no band edge, or does not reveal it.
    """
    if lead.cell is not None and lead.hopping is not None:
        cell, hopping = lead.cell, np.zeros_like(lead.cell)
        hopping[:, : lead.hopping.shape[1]] = lead.hopping

        def bands(momentum: float) -> Array:
            forward = hopping * np.exp(-1j * momentum)
            return np.linalg.eigvalsh(cell + forward + dagger(forward))

        samples, touching = np.array([bands(k) for k in _MOMENTA]), _TOUCHING * lead.scale
        low = -_upper_edge(lambda k: -bands(k)[::-1], -samples[:, ::-1], -energy, touching)
        return low, _upper_edge(bands, samples, energy, touching)
    if lead.frozen:
        return None
    edges = _search_edge(lead, energy, -1), _search_edge(lead, energy, +1)
    return edges if edges[0] < energy < edges[1] and np.isfinite(edges).any() else None


def _upper_edge(
    bands: Callable[[float], Array], samples: Array, energy: float, touching: float
) -> float:
    """The start of the first gap above `energy`. `samples` is (momenta, bands), ascending."""
    count = samples.shape[1]
    for n in range(count - 1):
        floor, ceiling = samples[:, n].max(), samples[:, n + 1].min()
        # Sampling can only widen a gap, so only what looks like one needs a closer look.
        if ceiling <= max(floor + touching, energy):
            continue
        floor = _extremum(bands, samples, n, +1)
        if floor >= energy and _extremum(bands, samples, n + 1, -1) > floor + touching:
            return floor
    return _extremum(bands, samples, count - 1, +1)


def _extremum(bands: Callable[[float], Array], samples: Array, n: int, sign: int) -> float:
    """The top (sign +1) or bottom (−1) of band n, refined around its best samples."""
    heights = sign * samples[:, n]
    peaks = np.flatnonzero((heights >= np.roll(heights, 1)) & (heights >= np.roll(heights, -1)))
    best, step = heights.max(), _MOMENTA[1] - _MOMENTA[0]
    for peak in peaks[np.argsort(-heights[peaks])[:4]]:
        found = optimize.minimize_scalar(
            lambda offset, centre: -sign * bands(centre + offset)[n],
            args=(_MOMENTA[peak],),
            bounds=(-step, step),
            method="bounded",
            options={"xatol": 1e-8},
        )
        best = max(best, -found.fun)
    return float(sign * best)


def _search_edge(lead: KwantLead, energy: float, direction: int) -> float:
    """Step outwards until the lead closes, then bisect.

    The steps are a tenth of the distance covered, so a gap narrower than that can be missed.
    """

    def width(distance: float) -> float:
        sigma = lead.try_self_energy(energy + direction * distance)
        return 0.0 if sigma is None else float(np.linalg.eigvalsh(level_width(sigma))[-1])

    reference = width(0.0)
    inside, outside = 0.0, 1e-3 * lead.scale
    while width(outside) > _CLOSED * reference:
        if outside > 1e5 * max(lead.scale, reference):
            return direction * math.inf
        inside, outside = outside, 1.1 * outside
    for _ in range(24):
        middle = (inside + outside) / 2
        if width(middle) > _CLOSED * reference:
            inside = middle
        else:
            outside = middle
    return energy + direction * inside
