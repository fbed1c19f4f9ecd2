"""Integrals over energy of the scattering matrix times the occupations of the leads."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..device.modes import DARK, Modes
from ..numerics.arrays import Array, blocks
from ..numerics.gauss_rules import gauss
from ..problem.problem import Basis, Problem
from .matrix import Amplitudes, resonances
from .occupations import Occupations

# A pole narrower than this share of the energies is the anchor of the cells beside it.
_NARROW = 1e-4
# The reach of a Fermi tail in temperatures: at first, and where all else transmits nothing.
_TAILS = (75, 700)
# Nodes × orbitals that are solved for in the site basis even if the result counts as vanishing.
_CHEAP = 1e6

# (anchors, offsets, weights, t, the errors of its blocks) -> their share of a `Sum`
Terms = Callable[[Array, Array, Array, Array, Array], tuple[Array, Array, Array]]


@dataclass(slots=True)
class Sum:
    """A result, with the size of its terms and its rounding error for each lead."""

    values: Array
    sizes: Array
    errors: Array


def integrate(
    problem: Problem,
    bases: Sequence[Basis],
    leads: Occupations,
    terms: Terms,
    accuracy: float,
    floor: float | None,
) -> tuple[Sum, Amplitudes]:
    """The integral, and the amplitudes that it took.

    Below `floor` an error is of no concern. With None, each lead is held to its own size.
    """
    steps, temperature = leads.poles(), leads.temperature
    exposure = [_exposure(basis.modes, leads.mu, steps) for basis in bases]
    amplitudes = Amplitudes(problem, bases, leads.mu, 0.0, exposure)
    poles = np.append(resonances(bases, leads.mu), steps)
    low, high, tails = min(steps.real.min(), 0.0), max(steps.real.max(), 0.0), _TAILS[0]
    numbers = amplitudes.member.size * problem.device.channels
    numbers += sum(len(band.amplitudes) for band in leads.bands)
    while True:
        # An exponential tail has no pole nearby, and must be cut by hand.
        cuts = temperature * np.linspace(0, tails, tails // 5 + 1)[1:]
        edges = np.concatenate([low - cuts, high + cuts])
        anchors, offsets, weights = rule(*cells(edges, poles), order(accuracy))
        parts = [
            terms(
                anchors[p], offsets[p], weights[p], *amplitudes.with_errors(anchors[p], offsets[p])
            )
            for p in list(blocks(len(anchors), numbers, 2**17)) or [slice(0)]
        ]
        total = Sum(*(np.sum(each, axis=0) for each in zip(*parts, strict=True)))
        wanted = accuracy * (total.sizes if floor is None else total.sizes.max())
        if floor and len(anchors) * len(problem.device.hamiltonian) > _CHEAP:
            wanted = np.maximum(wanted, floor)
        beyond = problem.device.channels * temperature * math.exp(-tails)
        if not amplitudes.accuracy and np.any(total.errors > 10 * wanted):
            amplitudes.accuracy = accuracy
        elif tails < _TAILS[1] and np.any((beyond > wanted) & (wanted > 0)):
            tails = _TAILS[1]
        else:
            break
    # A mode may count as dark and still carry this much.
    modes = bases[0].modes
    dark = modes.energies[modes.bright :].real - leads.mu
    if len(dark):
        filled, empty = (leads.filled(dark, 0 * dark, sign).max(axis=1) for sign in (1, -1))
        total.errors += 2 * DARK * modes.norm * float(filled @ empty)
    return total, amplitudes


def _exposure(modes: Modes, mu: float, steps: Array) -> Array:
    """How much of a resonance's shift survives the integral: none where the fillings are flat."""
    energies = modes.measured_from(mu)[: modes.bright]
    widths, result = -energies.imag, np.empty(modes.bright)
    for part in blocks(modes.bright, len(steps)):
        distances = np.abs(energies[part, None].conj() - steps)
        thermal = np.where(distances < -_TAILS[1] / np.pi * steps.imag, -steps.imag, np.inf)
        sharp = (widths[part] / distances.min(axis=1)) ** 2
        result[part] = np.maximum(sharp, widths[part] / thermal.min(axis=1))
    return np.minimum(result, 1)


def order(accuracy: float) -> int:
    """The Gauss nodes that integrate a cell."""
    return max(6, math.ceil(math.log(1 / accuracy) / 2.6) + 2)


def cells(edges: Array, poles: Array) -> tuple[Array, Array, Array]:
    """Cells between the edges, each shorter than the distance of any pole from its middle.

    They come as anchors, and as left and right ends measured from those. A pole on the axis
    is a step at zero temperature, and becomes an edge.
    """
    low, high = edges.min(), edges.max()
    inside = (poles.real >= low) & (poles.real <= high)
    narrow = inside & (np.abs(poles.imag) < _NARROW * max(-low, high))
    edges = np.unique(np.append(edges, poles.real[narrow]))
    peaks = np.isin(edges, poles.real[narrow & (poles.imag != 0)])
    poles, lengths = poles[poles.imag != 0], np.diff(edges)
    backward = peaks[1:]
    lengths[backward] /= 2
    anchors = np.append(edges[:-1], edges[1:][backward])
    left = np.append(0 * lengths, -lengths[backward])
    right = np.append(lengths, 0 * lengths[backward])
    found = [np.empty((3, 0))]
    while len(left):
        middle, distance = (left + right) / 2, np.empty(len(left))
        for part in blocks(len(left), len(poles)):
            gaps = (anchors[part, None] - poles) + middle[part, None]
            distance[part] = np.abs(gaps).min(axis=1, initial=np.inf)
        done = (right - left < distance) | (right - left < 1e-14 * np.abs(middle))
        found.append(np.stack([anchors[done], left[done], right[done]]))
        left, right = np.append(left[~done], middle[~done]), np.append(middle[~done], right[~done])
        anchors = np.tile(anchors[~done], 2)
    anchors, left, right = np.hstack(found)
    return anchors, left, right


def rule(anchors: Array, left: Array, right: Array, count: int) -> tuple[Array, Array, Array]:
    """The anchors, offsets and weights of a Gauss rule of `count` nodes on each cell."""
    nodes, weights = gauss(count)
    lengths = (right - left)[:, None]
    offsets = left[:, None] + lengths * nodes
    return np.repeat(anchors, count), offsets.ravel(), (lengths * weights).ravel()
