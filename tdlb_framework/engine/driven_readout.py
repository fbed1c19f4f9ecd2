"""Reads a quantity off the panels of a driven device."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from . import panels
from .arrays import Array, blocks, dagger, mix, real_times, side_by_side
from .driven import ORDER, Driven, Panel, State
from .quantities import Currents, Quantity


def measure(driven: Driven, state: State, quantity: Quantity, start: float, times: Array) -> Array:
    """Advance from `start` through sorted `times`, and read a quantity at each."""
    results, done = [], 0
    stop = times[-1] if times[-1] > start else start + 1e-3 * driven.longest
    for shift, first, last in driven.stretches(start, stop):
        ends = shift + last
        for panel in driven.run(state, driven.pacer(first, last), last):
            final = panel.end == last and ends >= stop - 1e-9 * (last - first)
            reached = len(times) if final else int(times.searchsorted(shift + panel.end, "right"))
            if reached > done:
                offsets = times[done:reached] - shift - panel.start
                results.append(_read(driven, panel, quantity, offsets))
                done = reached
    return np.concatenate(results)


def _read(driven: Driven, panel: Panel, quantity: Quantity, offsets: Array) -> Array:
    moving, nodes = panel.propagator, driven.rule.nodes
    if isinstance(quantity, Currents):
        values = _currents(driven, panel, quantity.operator)
    else:
        few = len(offsets) <= ORDER
        fractions = offsets / moving.length if few else nodes
        turns, gains = moving.at(fractions), _gains(panel, fractions)
        densities = turns @ (panel.density + gains + dagger(gains)) @ dagger(turns)
        values = quantity.of(densities + 0.5 * np.eye(len(panel.density)))
        if few:
            return values
    parts = blocks(len(offsets), ORDER)
    carry = (panels.interpolation(ORDER, offsets[part] / moving.length) for part in parts)
    return np.concatenate([real_times(each, values) for each in carry])


def _currents(driven: Driven, panel: Panel, operator: Array | None) -> Array:
    """I_α = 2 Im Tr[W†O P] − Re Tr[W†O σ W] at the nodes, over the channels of each lead."""
    moving, nodes = panel.propagator, driven.rule.nodes
    plain = weighted = moving.exits
    if operator is not None:
        weighted = moving.projected(dagger(driven.coupling) @ operator)
    entering = np.einsum("mbj,mjb->mb", weighted, panel.amplitudes) * panel.factors[:-1]
    leaving = np.vecdot(plain, (_rows(weighted) @ panel.density).reshape(plain.shape))
    pairs = [(weighted, plain), (plain, weighted)][: 1 if operator is None else 2]
    channels, size = plain.shape[1:]
    for left, right in pairs:
        if ORDER * channels > max(4 * size, 256):
            gained = np.vecdot(right, left @ _gains(panel, nodes))
        else:  # what σ gains within the panel has low rank, and is never formed
            inner = _rows(left) @ side_by_side(panel.amplitudes)
            inner *= (_rows(right) @ side_by_side(panel.sources)).conj()
            inner = inner.reshape(ORDER, channels, ORDER, channels).sum(axis=3)
            gained = -1j * moving.length * np.einsum("mbn,mn->mb", inner, _integration(nodes))
        leaving += gained * (2 / len(pairs))
    return (2 * entering.imag - leaving.real) @ driven.member.T


def _gains(panel: Panel, fractions: Array) -> Array:
    """−i ∫ P W† in the panel's frame, up to each of these fractions of it."""
    weights = panel.propagator.length * _integration(fractions)
    return mix(weights, -1j * panel.amplitudes @ dagger(panel.sources))


def _integration(fractions: Array) -> Array:
    """The matrix from values at the nodes to their integral from 0 to each fraction."""
    return legendre.legvander(2 * fractions - 1, ORDER) @ _antiderivative()


@cache
def _antiderivative() -> Array:
    return legendre.legint(panels.rule(ORDER).analysis, lbnd=-1, scl=0.5)


def _rows(stack: Array) -> Array:
    return stack.reshape(-1, stack.shape[-1])
