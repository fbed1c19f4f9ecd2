"""Turns `tol`, which is relative to the result, into an accuracy that the engine takes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ._warnings import AccuracyWarning, warn
from .engine.arrays import EPS, Array
from .engine.fermi import Finite
from .engine.pacer import TooTall
from .engine.problem import Basis, Problem
from .engine.quantities import Currents, Quantity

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


def magnification(bases: Sequence[Basis]) -> float:
    """The factor by which the eigenbasis magnifies rounding."""
    return max(basis.condition for basis in bases) ** 2


def in_time(
    problem: Problem,
    bases: Sequence[Basis],
    quantity: Quantity,
    values: Array,
    accuracy: float,
    latest: float,
    steady: bool,
) -> Attempt:
    """Bound the errors of `values`, computed with this absolute accuracy in p, up to `latest`."""
    gain, amplitude, modes = quantity.gain, problem.amplitude, bases[0].modes
    fastest = 2 * np.pi / min((s.period for s in problem.signals if s.period), default=math.inf)
    spread = float(np.abs(modes.energies.real - problem.mu).max()) + amplitude
    response = min(math.inf if steady else latest, 30 / (spread or modes.norm))
    scale, rounding = gain, EPS * gain * magnification(bases) * (100 if problem.quench else 4)
    if problem.drives:
        rounding += 1000 * EPS * gain
        if steady and isinstance(quantity, Currents):
            # The map over one period cannot resolve a width below the rounding of U.
            rounding += 8 * EPS * (modes.norm + fastest) * quantity.norm
    elif isinstance(quantity, Currents):
        # A current holds no equilibrium part, so its rounding shrinks with a weak bias.
        scale = min(gain, quantity.norm * problem.device.channels * amplitude)
        if not problem.quench:
            rounding *= min(1.0, amplitude * response)
    # Rounding moves the levels, which may share a large offset, and the phase of a late drive.
    drift = modes.norm * response + latest * fastest / (2 * np.pi)
    rounding += EPS * drift * float(np.abs(values).max(initial=0))
    return Attempt(values, gain * accuracy if amplitude else 0.0, rounding, scale)


Compute = Callable[[Problem, float], Attempt]


def converge(compute: Compute, problem: Problem, tol: float, first: float) -> Attempt:
    """Compute at the relative accuracy `first`, and again if the result is too small for it."""
    accuracy = max(first, 1e-14)
    best, reached_at = np.inf, accuracy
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
        if attempt.truncation < best:
            best, reached_at = attempt.truncation, accuracy
        if attempt.truncation <= allowed or accuracy <= max(1e-14, 1e-3 * reached_at):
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
                f"tol={tol:g} cannot be met: the error may reach {error:.1e}, "
                f"and the largest entry is {largest:.1e}; raise tol",
                AccuracyWarning,
            )
