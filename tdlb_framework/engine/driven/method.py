"""Answers requests in the site basis: any for a driven device, and two-time functions for all."""

import math

import numpy as np

from ...checks.limits import require_memory
from ..eigenbasis.method import evolve
from ..numerics.arrays import EPS
from ..problem import requests
from ..problem.problem import Problem
from ..problem.quantities import Currents, Elements
from ..problem.requests import Estimate, Noise, Request, Transmission, TwoTime
from ..problem.time_average import in_time
from .contractions import measure
from .equations import SiteEquations
from .periodic_state import periodic_state
from .two_time import green

_BYTES_PER_ENTRY = 4000  # of H: the terms of a Taylor series, and ρ at the nodes of a panel


def solve(problem: Problem, request: Request, accuracy: float) -> Estimate:
    """A quantity in time, its mean, or a two-time function."""
    if isinstance(request, Noise):
        raise NotImplementedError(
            "noise is not supported with drive=; it takes constant and periodic lead "
            "biases, a gate and a quench"
        )
    if isinstance(request, Transmission):
        raise NotImplementedError(
            "a device with drive= has no static transmission; measure it without the drive"
        )
    size = len(problem.device.hamiltonian)
    require_memory(_BYTES_PER_ENTRY * size**2, f"following {size:,} orbitals in time", "use fewer")
    if isinstance(request, TwoTime):
        return _two_time(problem, request, accuracy)
    request = in_time(problem, request)
    quantity, times, bases = request.quantity, request.times, problem.bases(accuracy)
    accuracy = max(requests.amplitude_accuracy(problem, request, accuracy), 1e-14)
    rounding = (
        EPS
        * quantity.gain
        * (requests.magnification(bases) * (100 if problem.quench else 4) + 1000)
    )
    if request.steady:
        assert problem.cycle is not None
        onset, period = problem.cycle
        # A drive may light a dark mode, so nothing bounds the narrowest width from below.
        horizon = max(period, 1 / (accuracy * (problem.device.total_width or 1.0)))
        equations = SiteEquations(problem, bases, horizon, accuracy, problem.cycle, lasting=True)
        period = period or equations.longest
        phases, index = np.unique((times - onset) % period, return_inverse=True)
        state = periodic_state(equations, onset, period)
        values = measure(equations, state, quantity, onset, onset + phases)[index]
        if isinstance(quantity, Currents):
            # The map over one period cannot resolve a width below the rounding of U.
            fastest = problem.device.modes.norm + 2 * np.pi / problem.shortest_period
            rounding += 8 * EPS * fastest * quantity.norm
    else:
        values = evolve(problem, bases, quantity, times[times <= 0], accuracy)
        if len(later := times[times > 0]):
            equations = SiteEquations(problem, bases, later[-1], accuracy, problem.cycle)
            moved = measure(equations, equations.equilibrium(), quantity, 0.0, later)
            values = np.concatenate([values, moved])
    values = request.reduce(values)
    rounding += requests.drift(problem, request, values)
    truncation = quantity.gain * accuracy if problem.amplitude else 0.0
    return Estimate(values, truncation, rounding, quantity.gain)


def _two_time(problem: Problem, request: TwoTime, accuracy: float) -> Estimate:
    t1, t2, bases = request.t1, request.t2, problem.bases(accuracy)
    start, stop = min(t1[0], t2[0]), max(t1[-1], t2[-1])
    problem.survey(stop)
    span = stop - min(start, 0.0)
    equations = SiteEquations(problem, bases, max(span, math.ulp(1.0)), accuracy)
    if start <= 0 or problem.drives:
        start, state = min(start, 0.0), equations.equilibrium()
    else:
        # The eigenbasis reaches the first time faster, and in closed form if it can.
        size = len(problem.device.hamiltonian)
        everything = Elements(*np.indices((size, size)).reshape(2, -1))
        density = evolve(problem, bases, everything, np.array([start]), accuracy)
        state = equations.state(density.reshape(size, size), start)
    values = green(equations, state, start, t1, t2, request.orbitals, request.greater)
    rounding = EPS * (300 * requests.magnification(bases) + span * bases[0].modes.norm)
    return Estimate(values, 8 * accuracy, rounding, 1.0)
