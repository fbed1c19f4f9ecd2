"""Checks that the built-in waveforms share."""

import math
import numbers

import numpy as np

import tdlb_framework as tdlb

_PLAIN, _INF = frozenset({float, int, np.float64}), math.inf


def check(
    waveform: tdlb.Waveform, positive: tuple[str, ...] = (), free: tuple[str, ...] = ()
) -> None:
    """Require each field but the `free` ones to be finite and real, and some to be positive."""
    for name, value in vars(waveform).items():
        if type(value) in _PLAIN and -_INF < value < _INF and (value > 0 or name not in positive):
            continue  # the usual case, which a sweep meets at every point
        plain = isinstance(value, numbers.Real)
        if name in free or (plain and math.isfinite(value) and (value > 0 or name not in positive)):
            continue
        what = f"{name} of the {type(waveform).__name__} waveform"
        if getattr(value, "shape", None) == () and not plain and value.dtype.kind in "iuf":
            vars(waveform)[name] = float(value)
            return check(waveform, positive, free)
        if isinstance(value, complex):
            raise ValueError(f"{what} is complex ({value}); it must be real")
        if not plain:
            raise TypeError(f"{what} must be a real number, not {value!r:.60}")
        shown = "NaN" if math.isnan(value) else value
        raise ValueError(
            f"{what} is {shown}; it must be {'positive' if math.isfinite(value) else 'finite'}"
        )
