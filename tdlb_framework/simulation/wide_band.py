"""The energies that a bias reaches, and whether the Kwant leads have a band there."""

from typing import NamedTuple

import numpy as np

from ..checks.warnings import WideBandWarning, warn
from ..engine.signals.sidebands import sidebands
from ..engine.signals.signal import Signal
from ..model.junction import parts
from ..model.waveform import as_signal
from .conditions import Conditions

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


def warn_past_band_edges(sim: Conditions, stop: float) -> None:
    """Warn of the first lead whose band does not hold every energy that is sent into it."""
    leads, mu = sim.junction.leads, sim.mu
    bands = {name: lead.band for name, lead in parts(sim.junction).frozen.items() if lead.band}
    if not bands:
        return
    signals = [as_signal(sim.bias[a], "a bias") if a in sim.bias else None for a in leads]
    extents, windows = np.array([reach(each, stop, mu, sim.beta) for each in signals]).swapaxes(
        0, 1
    )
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
