"""The extrema of the bands of H(k) = cell + hopping e^{−ik} + h.c."""

import numpy as np

from ..numerics.arrays import Array, blocks, dagger

_MOMENTA = 128
# An extremum is found once a step promises less than this, which is the rounding of a level.
_ROUNDING = 2e-15
# Levels nearer than this are one degenerate band.
_DEGENERATE = 1e-11
# A band that has a larger slope so near its turning point turns by crossing another.
_SLOPE, _BESIDE = 1e-3, 1e-9


def extrema(cell: Array, hopping: Array) -> tuple[Array, Array, Array]:
    """The band and energy of each, ordered by band and k, and whether it is no mere crossing.

    Each lies between the best momentum so far and an `end` downhill of it. Newton's step finds a
    smooth one, and the meeting point of the two tangents a crossing.
    """
    step = 2 * np.pi / _MOMENTA
    grid = step * (np.arange(_MOMENTA) + 0.3)
    hops = (hopping * np.exp(-1j * k) for k in grid)
    bands = np.array([np.linalg.eigvalsh(cell + hop + dagger(hop)) for hop in hops]).T
    turning = (bands - np.roll(bands, 1, 1)) * (np.roll(bands, -1, 1) - bands) <= 0
    turning[np.ptp(bands, axis=1) < 1e-13] = np.arange(_MOMENTA) == 0  # a flat band counts once
    band, at = np.nonzero(turning)
    sign = np.where(bands[band, at] > bands[band, at - 1], -1.0, 1.0)

    def point(k: Array, which: Array) -> Array:
        return np.vstack([k, sign[which] * _derivatives(cell, hopping, k, band[which])])

    left = np.arange(len(at))
    best = point(grid[at], left)
    end = np.full_like(best, np.nan)
    end[0] = best[0] - np.copysign(step, best[2])
    for _ in range(60):
        k, energy, slope, curvature = best[:, left]
        span = end[0, left] - k
        with np.errstate(all="ignore"):
            newton = -slope / curvature / span
            tangents = ((end[1, left] - energy) / span - end[2, left]) / (slope - end[2, left])
        # A far end's tangent would lead to the same point again, so each step has a least length.
        usable = (newton >= 0) & (newton < 1), np.abs(tangents) < 1
        share = np.select(usable, [newton, tangents.clip(1e-3)], 0.5)
        going = np.abs(slope * share * span) > _ROUNDING
        if not len(left := left[going]):
            break
        trial = point((k + share * span)[going], left)
        better = trial[1] < best[1, left]
        passed = trial[2] * span[going] > 0
        end[:, left] = np.where(better, np.where(passed, best[:, left], end[:, left]), trial)
        best[:, left[better]] = trial[:, better]
    beside = _derivatives(cell, hopping, best[0] + _BESIDE, band)[1]
    return band, sign * best[1], np.abs(beside) < _SLOPE


def _derivatives(cell: Array, hopping: Array, k: Array, band: Array) -> Array:
    """E, dE/dk and d²E/dk² of one band at each k, by perturbation theory."""
    result = np.empty((3, len(k)))
    for part in blocks(len(k), cell.size):
        momenta, own = np.unique(k[part], return_inverse=True)
        hop = hopping * np.exp(-1j * momenta[:, None, None])
        levels, states = (each[own] for each in np.linalg.eigh(cell + hop + dagger(hop)))
        each, hop = np.arange(len(own)), hop[own]
        state, energy = states[each, :, band[part], None], levels[each, band[part]]
        velocities = (dagger(states) @ (1j * (dagger(hop) - hop) @ state))[..., 0]
        gaps = energy[:, None] - levels
        gaps[np.abs(gaps) < _DEGENERATE] = np.inf
        bending = (np.abs(velocities) ** 2 / gaps).sum(1) - (
            dagger(state) @ hop @ state
        ).real.ravel()
        result[:, part] = energy, velocities[each, band[part]].real, 2 * bending
    return result
