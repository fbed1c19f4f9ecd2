"""Turns `tol`, which is relative to the result, into an accuracy that the engine takes."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ._warnings import AccuracyWarning, warn
from .engine.arrays import Array
from .engine.fermi import Finite
from .engine.pacer import TooTall
from .engine.problem import Problem

# A result this small against the natural scale of its kind counts as vanishing.
FLOOR = 1e-12
MAX_POLES = 4096


@dataclass(slots=True)
class Attempt:
    """A result with bounds on its errors, and the natural scale of such results."""

    values: Array
    truncation: float  # what a finer accuracy would remove
    rounding: float  # what it would not
    scale: float

    def allowed(self, tol: float) -> float:
        largest = float(np.abs(self.values).max(initial=0))
        return max(tol * largest, min(FLOOR, 1e-3 * tol) * self.scale)


Compute = Callable[[Problem, float], Attempt]


def converge(compute: Compute, problem: Problem, tol: float, first: float) -> Attempt:
    """Compute at the relative accuracy `first`, and again if the result is too small for it."""
    accuracy = max(first, 1e-14)
    while True:
        try:
            attempt = compute(problem, accuracy)
        except TooTall:
            continue
        if not np.isfinite(attempt.values).all():
            raise ArithmeticError(
                "the result overflowed; check the sizes of the energies, the biases and the times"
            )
        if np.abs(attempt.values).max(initial=0) <= min(attempt.rounding, FLOOR * attempt.scale):
            # Only a symmetry cancels a result to rounding, and it cancels the truncation too.
            return replace(attempt, truncation=0.0)
        allowed = max(attempt.allowed(tol), attempt.rounding)
        if attempt.truncation <= allowed or accuracy <= 1e-14:
            return attempt
        accuracy = max(0.25 * accuracy * allowed / attempt.truncation, 1e-14)


def converge_poles(
    compute: Compute,
    problem: Problem,
    tol: float,
    first: float,
    name: str,
    poles: Callable[[int], tuple[Array, Array]],
) -> Attempt:
    """Double the poles of an expansion until its result is within `tol` of the exact one."""
    exact = converge(compute, problem, tol / 4, first / 4)
    allowed, count, previous = exact.allowed(tol), 16, None
    while True:
        fermi = Finite.with_tail(*poles(count), problem.fermi.beta)
        attempt = converge(compute, replace(problem, fermi=fermi), tol / 4, first / 4)
        error = float(np.abs(attempt.values - exact.values).max(initial=0))
        if error <= max(allowed / 2, 2 * exact.rounding):
            return attempt
        stalled = previous is not None and np.abs(attempt.values - previous).max() < 1e-3 * allowed
        if count >= MAX_POLES or stalled:
            warn(
                f"the Fermi expansion {name!r} does not meet tol={tol:g}: with {count} poles "
                f"the error is {error * tol / allowed:.1e}; use fermi='auto', or raise tol",
                AccuracyWarning,
            )
            return attempt
        previous = attempt.values
        count = min(MAX_POLES, count * (4 if error > 1e3 * allowed else 2))


def report(attempt: Attempt, tol: float) -> None:
    """Warn if `tol` was not met, unless the result vanishes to within the floor."""
    error = max(attempt.truncation, attempt.rounding)
    if error > attempt.allowed(tol):
        largest = float(np.abs(attempt.values).max(initial=0))
        if error > FLOOR * attempt.scale or largest > 1e-3 * attempt.scale:
            warn(
                f"tol={tol:g} cannot be met in double precision: the error may reach {error:.1e}, "
                f"and the largest entry is {largest:.1e}; raise tol",
                AccuracyWarning,
            )
