"""Reads a quantity off the panels of a driven device."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from ..numerics import gauss_rules
from ..numerics.arrays import Array, blocks, dagger, mix, real_times, side_by_side
from ..problem.quantities import Currents, Quantity
from .equations import ORDER, Panel, SiteEquations, State


def measure(
    equations: SiteEquations, state: State, quantity: Quantity, start: float, times: Array
) -> Array:
    """Advance from `start` through sorted `times`, and read a quantity at each."""
    results, done = [], 0
    stop = times[-1] if times[-1] > start else start + 1e-3 * equations.longest
    for shift, first, last in equations.stretches(start, stop):
        ends = shift + last
        for panel in equations.run(state, equations.step_control(first, last), last):
            final = panel.end == last and ends >= stop - 1e-9 * (last - first)
            reached = len(times) if final else int(times.searchsorted(shift + panel.end, "right"))
            if reached > done:
                offsets = times[done:reached] - shift - panel.start
                results.append(_read(equations, panel, quantity, offsets))
                done = reached
    return np.concatenate(results)


def _read(equations: SiteEquations, panel: Panel, quantity: Quantity, offsets: Array) -> Array:
    propagator, nodes = panel.propagator, equations.rule.nodes
    if isinstance(quantity, Currents):
        values = _currents(equations, panel, quantity.operator)
        if quantity.exchange:
            evolved, gains = propagator.at(nodes), _gains(panel, nodes)
            densities = evolved @ (panel.density + gains + dagger(gains)) @ dagger(evolved)
            for lead, matrix in quantity.exchange.items():
                values[:, lead] += (densities.reshape(ORDER, -1) @ matrix.T.ravel()).real
    else:
        few = len(offsets) <= ORDER
        fractions = offsets / propagator.length if few else nodes
        evolved, gains = propagator.at(fractions), _gains(panel, fractions)
        densities = evolved @ (panel.density + gains + dagger(gains)) @ dagger(evolved)
        values = quantity.of(densities + 0.5 * np.eye(len(panel.density)))
        if few:
            return values
    parts = blocks(len(offsets), ORDER)
    carry = (gauss_rules.interpolation(ORDER, offsets[part] / propagator.length) for part in parts)
    return np.concatenate([real_times(each, values) for each in carry])


def _currents(equations: SiteEquations, panel: Panel, operator: Array | None) -> Array:
    """I_α = 2 Im Tr[W†O P] − Re Tr[W†O σ W] at the nodes, over the channels of each lead."""
    propagator, nodes = panel.propagator, equations.rule.nodes
    plain = weighted = propagator.exits
    if operator is not None:
        weighted = propagator.projected(dagger(equations.coupling) @ operator)
    inflow = np.einsum("mbj,mjb->mb", weighted, panel.amplitudes) * panel.factors[:-1]
    outflow = np.vecdot(plain, (_rows(weighted) @ panel.density).reshape(plain.shape))
    pairs = [(weighted, plain), (plain, weighted)][: 1 if operator is None else 2]
    channels, size = plain.shape[1:]
    for left, right in pairs:
        if ORDER * channels > max(4 * size, 256):
            gained = np.vecdot(right, left @ _gains(panel, nodes))
        else:  # what σ gains within the panel has low rank, and is never formed
            inner = _rows(left) @ side_by_side(panel.amplitudes)
            inner *= (_rows(right) @ side_by_side(panel.sources)).conj()
            inner = inner.reshape(ORDER, channels, ORDER, channels).sum(axis=3)
            gained = -1j * propagator.length * np.einsum("mbn,mn->mb", inner, _integration(nodes))
        outflow += gained * (2 / len(pairs))
    return (2 * inflow.imag - outflow.real) @ equations.member.T


def _gains(panel: Panel, fractions: Array) -> Array:
    """−i ∫ P W† in the panel's frame, up to each of these fractions of it."""
    weights = panel.propagator.length * _integration(fractions)
    return mix(weights, -1j * panel.amplitudes @ dagger(panel.sources))


def _integration(fractions: Array) -> Array:
    """The matrix from values at the nodes to their integral from 0 to each fraction."""
    return legendre.legvander(2 * fractions - 1, ORDER) @ _antiderivative()


@cache
def _antiderivative() -> Array:
    return legendre.legint(gauss_rules.rule(ORDER).analysis, lbnd=-1, scl=0.5)


def _rows(stack: Array) -> Array:
    return stack.reshape(-1, stack.shape[-1])
