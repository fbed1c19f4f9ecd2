"""Answers requests in time for a static H: the equilibrium, plus the response of the modes."""

from collections.abc import Sequence

import numpy as np

from ..numerics.arrays import EPS, Array
from ..problem import requests
from ..problem.problem import Basis, Problem
from ..problem.quantities import Currents, Quantity
from ..problem.requests import Estimate, InTime, Request
from ..problem.time_average import in_time
from .transient import response


def solve(problem: Problem, request: Request, accuracy: float) -> Estimate:
    """A quantity in time, or its mean."""
    request = in_time(problem, request)
    quantity, bases = request.quantity, problem.bases(accuracy)
    accuracy = requests.amplitude_accuracy(problem, request, accuracy)
    values = request.reduce(
        evolve(problem, bases, quantity, request.times, accuracy, request.steady)
    )
    return _estimate(problem, request, bases, values, accuracy)


def evolve(
    problem: Problem,
    bases: Sequence[Basis],
    quantity: Quantity,
    times: Array,
    accuracy: float,
    steady: bool = False,
) -> Array:
    """A quantity at sorted, distinct times, as (times, ...), for an absolute accuracy in p."""
    before = 0 if steady else int(times.searchsorted(0.0, "right"))
    result: Array = np.zeros((len(times), *quantity.shape), quantity.dtype)
    for basis in bases:
        resting = quantity.equilibrium(problem, basis.initial)
        result[:before] += basis.weight * resting
        if before < len(times):
            part = response(problem, basis, quantity, times[before:], accuracy, steady)
            if basis.modes is not basis.initial:
                resting = quantity.equilibrium(problem, basis.modes)
            part += resting
            part *= basis.weight
            result[before:] += part
    return result


def _estimate(
    problem: Problem, request: InTime, bases: Sequence[Basis], values: Array, accuracy: float
) -> Estimate:
    quantity, amplitude = request.quantity, problem.amplitude
    scale = gain = quantity.gain
    rounding = EPS * gain * requests.magnification(bases) * (100 if problem.quench else 4)
    if isinstance(quantity, Currents):
        # A current holds no equilibrium part, so its rounding shrinks with a weak bias.
        scale = min(gain, quantity.norm * problem.device.channels * amplitude)
        if not problem.quench:
            rounding *= min(1.0, amplitude * requests.response_time(problem, request))
    rounding += requests.drift(problem, request, values)
    return Estimate(values, gain * accuracy if amplitude else 0.0, rounding, scale)
