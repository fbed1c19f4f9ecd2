"""Chooses the method for a request. Nothing outside the engine knows which one ran."""

from .driven import method as driven
from .eigenbasis import method as eigenbasis
from .problem.problem import Problem
from .problem.requests import Estimate, Mean, Method, Noise, Request, Transmission, TwoTime
from .scattering import method as scattering
from .signals.sidebands import SlowlyDecaying


def choose(problem: Problem, request: Request) -> Method:
    """The cheapest method that is exact for this request."""
    if problem.drives or isinstance(request, TwoTime):
        return driven.solve
    plain_mean = isinstance(request, Mean) and request.quantity.operator is None
    if plain_mean or isinstance(request, Noise | Transmission):
        return scattering.solve
    return eigenbasis.solve


def solve(problem: Problem, request: Request, accuracy: float) -> Estimate:
    """The answer to a request, at a relative accuracy."""
    try:
        return choose(problem, request)(problem, request, accuracy)
    except SlowlyDecaying:  # short pulses have so many sidebands that time is the cheaper domain
        return eigenbasis.solve(problem, request, accuracy)
