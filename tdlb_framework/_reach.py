"""The energies that a bias reaches, and whether the Kwant leads have a band there."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ._warnings import WideBandWarning, warn
from .engine.sidebands import sidebands
from .engine.signal import Signal

_IGNORED_WEIGHT = 0.01  # of the sidebands on either side
_THERMAL = 4.6  # βE at which the Fermi function is 1 %


class Reach(NamedTuple):
    """How far one lead's bias goes, each as (low, high)."""

    extent: tuple[float, float]  # of V, with the 0 that precedes the switch-on
    window: tuple[float, float]  # the energies over which the lead's occupation changes


def reach(signal: Signal | None, stop: float, mu: float, beta: float) -> Reach:
    """The reach of a bias up to `stop`."""
    low, high = signal.survey(stop, 2048) if signal and stop > 0 else (0.0, 0.0)
    extent = low, high = min(low, 0.0), max(high, 0.0)
    if signal and signal.period and stop > signal.onset:
        try:
            band = sidebands(signal, 1e-5)
        except ValueError:
            pass  # so many sidebands lie within the range of V
        else:
            # A weak drive acts through its first sidebands alone, however weak they are.
            totals = band.weights.cumsum()
            ignored = _IGNORED_WEIGHT * (totals[-1] - band.weights.max())
            ends = totals.searchsorted([ignored, totals[-1] - ignored])
            low, high = min(low, band.energies[ends[0]]), max(high, band.energies[ends[1]])
    return Reach(extent, (float(mu + low - _THERMAL / beta), float(mu + high + _THERMAL / beta)))


def warn_past_band_edges(
    bands: Mapping[str, tuple[float, float]],
    leads: Sequence[str],
    signals: Sequence[Signal | None],
    stop: float,
    mu: float,
    beta: float,
) -> None:
    """Warn of the first lead whose band does not hold every energy that is sent into it."""
    extents, windows = np.array([reach(each, stop, mu, beta) for each in signals]).swapaxes(0, 1)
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
