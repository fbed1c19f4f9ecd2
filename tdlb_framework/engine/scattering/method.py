"""Answers requests for long-time limits of a static device, in energy."""

from ..numerics.arrays import EPS
from ..numerics.fermi import Exact
from ..problem.problem import Problem
from ..problem.requests import Estimate, Mean, Request, Transmission, magnification
from ..signals.sidebands import sidebands
from ..signals.signal import common_period
from .dc_current import dc_current
from .matrix import transmission
from .noise import noise


def solve(problem: Problem, request: Request, accuracy: float) -> Estimate:
    """The DC current, the transmission or the noise."""
    device, fermi = problem.device, problem.fermi
    bases = problem.bases(accuracy, initial=False)
    if isinstance(request, Transmission):
        return Estimate(transmission(bases, request.energies), 0.0, 0.0, 1.0)
    if isinstance(request, Mean):
        patient = problem.cycle is None  # without a common period, time offers no other route
        bands = [sidebands(bias, accuracy, patient=patient) for bias in problem.biases]
        values, rounding = dc_current(bases, fermi, problem.mu, bands, accuracy)
        scale = min(device.total_width, device.channels * problem.amplitude)
        truncation = max(band.error for band in bands) * device.total_width
        return Estimate(request.reduce(values), truncation, rounding, scale)
    assert isinstance(fermi, Exact)
    pairs = zip(problem.biases, _shared_periods(problem), strict=True)
    bands = [sidebands(bias, accuracy, period, whole=True) for bias, period in pairs]
    values, dropped = noise(bases, fermi, problem.mu, bands, accuracy)
    scale = min(device.total_width, device.channels * (problem.amplitude + 1 / fermi.beta))
    error = max(accuracy, *(band.error for band in bands))
    return Estimate(
        values, max(dropped, error * scale), 16 * EPS * magnification(bases) * scale, scale
    )


def _shared_periods(problem: Problem) -> list[float | None]:
    """For each lead, the period that it shares with the leads commensurate with it."""
    periods = [bias.period if bias else None for bias in problem.biases]
    for first in range(len(periods)):
        for second in range(len(periods)):
            pair = (periods[first], periods[second])
            if all(pair) and (common := common_period(pair)):
                periods = [common if period in pair else period for period in periods]
    return periods
