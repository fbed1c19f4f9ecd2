"""Chooses the solver for a quantity in time, and adds the equilibrium to its answer."""

import math
from collections.abc import Sequence

import numpy as np

from . import driven_readout, floquet, transient, two_time
from .arrays import Array
from .driven import Driven
from .problem import Basis, Problem
from .quantities import Elements, Quantity


def evolve(
    problem: Problem, bases: Sequence[Basis], quantity: Quantity, times: Array, accuracy: float
) -> Array:
    """A quantity at sorted, distinct times, as (times, ...)."""
    before = int(np.searchsorted(times, 0.0, "right"))
    later = times[before:]
    resting = np.sum([b.weight * quantity.equilibrium(problem, b.initial) for b in bases], axis=0)
    moving: Array | float = 0.0
    if len(later) and problem.drives:
        driven = Driven(problem, bases, later[-1], accuracy, problem.cycle)
        moving = driven_readout.measure(driven, driven.equilibrium(), quantity, 0.0, later)
    elif len(later):
        for basis in bases:
            part = transient.response(problem, basis, quantity.readout, later, accuracy)
            part += (
                resting
                if basis.modes is basis.initial
                else quantity.equilibrium(problem, basis.modes)
            )
            part *= basis.weight
            part += moving
            moving = part
    result = np.empty((len(times), *quantity.shape), resting.dtype)
    result[:before], result[before:] = resting, moving
    return result


def settle(
    problem: Problem,
    bases: Sequence[Basis],
    quantity: Quantity,
    times: Array,
    accuracy: float,
) -> Array:
    """The long-time limit of a quantity, continued to all times."""
    result = np.zeros((len(times), *quantity.shape))
    if not problem.drives:
        for basis in bases:
            moving = transient.response(problem, basis, quantity.readout, times, accuracy, True)
            result += basis.weight * (quantity.equilibrium(problem, basis.modes) + moving)
        return result
    assert problem.cycle is not None
    onset, period = problem.cycle
    # A drive may light a dark mode, so nothing bounds the narrowest width from below.
    horizon = max(period, 1 / (accuracy * (problem.device.total_width or 1.0)))
    driven = Driven(problem, bases, horizon, accuracy, problem.cycle, lasting=True)
    period = period or driven.longest
    phases, index = np.unique((times - onset) % period, return_inverse=True)
    state = floquet.periodic_state(driven, onset, period)
    return driven_readout.measure(driven, state, quantity, onset, onset + phases)[index]


def green(
    problem: Problem,
    bases: Sequence[Basis],
    t1: Array,
    t2: Array,
    orbitals: Array,
    greater: bool,
    accuracy: float,
) -> Array:
    """G^< or G^> at sorted, distinct times, as (t1, t2, orbitals, orbitals)."""
    start, stop = min(t1[0], t2[0]), max(t1[-1], t2[-1])
    driven = Driven(problem, bases, max(stop - min(start, 0.0), math.ulp(1.0)), accuracy)
    if start <= 0 or problem.drives:
        start, state = min(start, 0.0), driven.equilibrium()
    else:
        # The eigenbasis reaches the first time faster, and in closed form if it can.
        size = len(problem.device.hamiltonian)
        everything = Elements(*np.indices((size, size)).reshape(2, -1))
        density = evolve(problem, bases, everything, np.array([start]), accuracy)
        state = driven.state(density.reshape(size, size), start)
    return two_time.green(driven, state, start, t1, t2, orbitals, greater)
