"""The energies that a bias reaches, and whether the Kwant leads have a band there."""

from collections.abc import Mapping, Sequence

import numpy as np

from ._warnings import WideBandWarning, warn
from .engine.sidebands import sidebands
from .engine.signal import Signal

_IGNORED_WEIGHT = 0.01  # of the sidebands on either side
_THERMAL = 4.6  # βE at which the Fermi function is 1 %


def extent(signal: Signal | None, stop: float) -> tuple[float, float]:
    """The lowest and the highest V up to `stop`, with the 0 that precedes the switch-on."""
    low, high = signal.survey(stop, 2048) if signal and stop > 0 else (0.0, 0.0)
    return min(low, 0.0), max(high, 0.0)


def window(signal: Signal | None, stop: float, mu: float, beta: float) -> tuple[float, float]:
    """The energies over which a lead's occupation changes."""
    low, high = extent(signal, stop)
    if signal and signal.period and stop > signal.onset:
        try:
            band = sidebands(signal, 1e-5)
        except ValueError:  # so many sidebands lie within the range of V
            return mu + low - _THERMAL / beta, mu + high + _THERMAL / beta
        # A weak drive acts through its first sidebands alone, however weak they are.
        totals = band.weights.cumsum()
        ignored = _IGNORED_WEIGHT * (totals[-1] - band.weights.max())
        ends = totals.searchsorted([ignored, totals[-1] - ignored])
        low, high = min(low, band.energies[ends[0]]), max(high, band.energies[ends[1]])
    return float(mu + low - _THERMAL / beta), float(mu + high + _THERMAL / beta)


def warn_past_band_edges(
    bands: Mapping[str, tuple[float, float]],
    leads: Sequence[str],
    signals: Sequence[Signal | None],
    stop: float,
    mu: float,
    beta: float,
) -> None:
    """Warn of the first lead whose band does not hold every energy that is sent into it."""
    windows = np.array([window(signal, stop, mu, beta) for signal in signals])
    extents = np.array([extent(signal, stop) for signal in signals])
    for index, lead in enumerate(leads):
        if lead not in bands:
            continue
        # A lead's band moves with its bias, so it sees the others' relative to its own.
        others = np.delete(extents, index, axis=0)
        low = min(windows.min(), mu + others.min(initial=0) - extents[index, 1])
        high = max(windows.max(), mu + others.max(initial=0) - extents[index, 0])
        if low < bands[lead][0] or high > bands[lead][1]:
            warn(
                f"the bias reaches energies from {low:.4g} to {high:.4g}, past the band edge of "
                f"lead {lead!r}, which is open from {bands[lead][0]:.4g} to {bands[lead][1]:.4g}. "
                "The wide-band limit does not hold there; set mu to from_kwant's energy, "
                "lower the bias, or see how far off it is with tdlb.check_wide_band",
                WideBandWarning,
            )
            return
