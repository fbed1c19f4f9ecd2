"""The lesser and greater Green's functions at two times.

For t1 ≥ t2, with C = −iG^< and the A_l of `transient.memory`,

    C(t1, t2) = U(t1, t2) ρ(t2) + i Σ_l w_l* ∫ dt U(t1, t) W u*(t) u(t2) e^{−ν_l*(t − t2)} A_l(t2)†

over t2 < t < t1. With ρ − 1 in place of ρ it gives −iG^>. For t1 < t2, C(t1, t2) = C(t2, t1)†.
"""

import numpy as np

from ..numerics.arrays import Array, dagger
from ..numerics.fermi import decay
from .equations import Panel, SiteEquations, State


def green(
    equations: SiteEquations,
    state: State,
    start: float,
    t1: Array,
    t2: Array,
    orbitals: Array,
    greater: bool,
) -> Array:
    """G as (t1, t2, orbitals, orbitals), for sorted distinct times, from a state at `start`."""
    size, count = len(state.density), len(orbitals)
    rates = equations.poles.rates
    result = np.empty((len(t1), len(t2), count, count), complex)
    opened: list[float] = []  # the earlier times of the pairs still to come
    columns = np.empty((size, 0), complex)  # C(now, each of them)
    tails = np.empty((len(rates), equations.coupling.shape[1], 0), complex)  # their A_l†, faded

    stops = np.union1d(t1, t2)
    steps = equations.step_control(start, stops[-1] if start >= 0 else min(0.0, stops[-1]))
    for stop in stops:
        while steps.time < stop:
            if steps.time == 0 and start < 0:
                steps, start = equations.step_control(0.0, stops[-1]), 0.0
            for panel in equations.run(state, steps, min(stop, 0.0) if start < 0 else stop):
                if opened:
                    columns, tails = _cross(equations, panel, columns, tails)

        first, second = np.searchsorted(t1, stop), np.searchsorted(t2, stop)
        in_first, in_second = stop in t1[first : first + 1], stop in t2[second : second + 1]
        if (in_first and t2[-1] >= stop) or (in_second and t1[-1] >= stop):
            opened.append(stop)
            density = state.density + (-0.5 if greater else 0.5) * np.eye(size)
            memory = state.memory + equations.coupling / rates[:, None, None]
            columns = np.hstack([columns, density[:, orbitals]])
            tails = np.concatenate([tails, dagger(memory[:, orbitals])], axis=2)

        earlier = np.array(opened)
        blocks = columns[orbitals].reshape(count, -1, count).swapaxes(0, 1)
        blocks = blocks * np.exp(-1j * equations.centre * (stop - earlier))[:, None, None]
        if in_first:
            paired = np.isin(earlier, t2)
            result[first, np.searchsorted(t2, earlier[paired])] = 1j * blocks[paired]
        if in_second:
            paired = np.isin(earlier, t1)
            result[np.searchsorted(t1, earlier[paired]), second] = 1j * dagger(blocks[paired])
    return result


def _cross(
    equations: SiteEquations, panel: Panel, columns: Array, tails: Array
) -> tuple[Array, Array]:
    """Carry every open column of C across one panel."""
    propagator, poles = panel.propagator, equations.poles
    rates, length = poles.rates.conj(), propagator.length
    first = propagator.across @ equations.coupling
    moments = equations.table(length)[2].conj()
    live = np.flatnonzero(tails.any(axis=(1, 2)))
    integrals = np.tensordot(moments[live], panel.end_sources - first, 1)
    integrals -= (np.expm1(-length * rates[live]) / rates[live])[:, None, None] * first
    integrals *= 1j * poles.weights[live, None, None].conj()
    fed = np.tensordot(integrals, tails[live], axes=([0, 2], [0, 1]))
    kernel_decay = decay(length * rates)[:, None] * panel.factors[-1].conj()
    tails *= kernel_decay[:, :, None]
    tails[np.abs(tails) < 1e-60] = 0
    return propagator.across @ columns + fed, tails
