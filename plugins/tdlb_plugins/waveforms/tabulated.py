"""A measured waveform."""

import os
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

import tdlb_framework as tdlb


class Tabulated(tdlb.Waveform):
    """Samples, joined by straight lines or a cubic spline. The end values hold outside them.

    Give `times` and `values`, or a text `file` with the options of `tdlb.read_samples`.
    The samples are multiplied by `time_scale` and `value_scale`.
    """

    period = 0.0

    def __init__(
        self,
        times: ArrayLike | None = None,
        values: ArrayLike | None = None,
        *,
        file: str | os.PathLike[str] | None = None,
        columns: Any = None,
        encoding: str | None = None,
        decimal: str | None = None,
        time_scale: float = 1.0,
        value_scale: float = 1.0,
        interpolation: str = "linear",
    ) -> None:
        from scipy.interpolate import CubicSpline, PPoly

        if (
            (times is None or values is None)
            if file is None
            else (times is not None or values is not None)
        ):
            raise TypeError("a tabulated waveform takes either times and values, or a file")
        if file is not None:
            times, values = tdlb.read_samples(
                file, columns=columns, encoding=encoding, decimal=decimal
            )
        self.times = _samples(time_scale * _samples(times, "times"), "times")
        self.values = _samples(value_scale * _samples(values, "values"), "values")
        if len(self.times) != len(self.values) or len(self.times) < 2:
            raise ValueError(
                f"a tabulated waveform has {len(self.times)} times and {len(self.values)} values; "
                "it needs as many of each, and at least two"
            )
        steps = np.diff(self.times)
        if (steps <= 0).any():
            at = int((steps <= 0).argmax())
            raise ValueError(
                f"the times of a tabulated waveform must increase, but {self.times[at + 1]:g} "
                f"follows {self.times[at]:g} (sample {at + 2})"
            )
        if interpolation == "linear":
            slopes = np.diff(self.values) / steps
            self._curve = PPoly(np.stack([slopes, self.values[:-1]]), self.times)
        elif interpolation == "cubic":
            self._curve = CubicSpline(self.times, self.values)
        else:
            raise ValueError(f"interpolation is {interpolation!r}; it must be 'linear' or 'cubic'")
        self._area = self._curve.antiderivative()
        self.jumps, self.onset = self.times, float(self.times[-1])

    def __call__(self, t: ArrayLike) -> NDArray[np.float64]:
        return self._curve(np.clip(np.asarray(t, float), self.times[0], self.times[-1]))[()]

    def integral(self, t: ArrayLike) -> NDArray[np.float64]:
        def area(time: NDArray[np.float64]) -> NDArray[np.float64]:
            inside = np.clip(time, self.times[0], self.times[-1])
            return self._area(inside) + (time - inside) * self._curve(inside)

        return area(np.asarray(t, float)) - area(np.zeros(()))

    def __repr__(self) -> str:
        return f"Tabulated({len(self.times)} samples from t = {self.times[0]:g} to {self.onset:g})"


def _samples(samples: ArrayLike | None, name: str) -> NDArray[np.float64]:
    array = np.asarray(samples)
    if array.dtype.kind == "c":
        raise ValueError(f"the {name} of a tabulated waveform are complex; they must be real")
    if array.ndim != 1 or array.dtype.kind not in "iuf":
        raise TypeError(f"the {name} of a tabulated waveform must be a flat list of numbers")
    if not np.isfinite(array).all():
        at = int(np.isfinite(array).argmin())
        raise ValueError(
            f"the {name} of a tabulated waveform hold NaN or infinity (sample {at + 1})"
        )
    return array.astype(float)
