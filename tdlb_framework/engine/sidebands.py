"""The sidebands of a periodic bias: e^{−iψ(t)} = e^{−iVt} Σ_n c_n e^{−inΩt}."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .arrays import EPS, Array
from .profile import Profile
from .signal import Signal

MAX_SIDEBANDS = 1_000_000
_MAX_SAMPLES = 2**22
# Points off every grid, at which the series and the waveform's own statements are checked.
_OFF_GRID = np.array([0.2360679774997897, 0.6180339887498949, 0.8541019662496847])
_STEP = 2.0**-20


@dataclass(frozen=True)
class Sidebands:
    """The mean V, the frequency Ω, and c_n for n = first, first + 1, ...

    `blur` is the rounding error of the mean; `error` bounds that of a sum over |c_n|².
    """

    mean: float
    omega: float
    first: int
    amplitudes: Array
    blur: float = 0.0
    error: float = 0.0

    @property
    def weights(self) -> Array:
        return self.amplitudes.real**2 + self.amplitudes.imag**2

    @property
    def energies(self) -> Array:
        """V + nΩ."""
        return self.mean + self.omega * np.arange(self.first, self.first + len(self.amplitudes))


def sidebands(signal: Signal | None, accuracy: float, period: float | None = None) -> Sidebands:
    """The sidebands in the long-time limit, over the signal's period or a multiple of it.

    One FFT gives them all. Its length doubles until the outer ones are below `accuracy`.
    """
    if signal is None:
        return Sidebands(0.0, 0.0, 0, np.ones(1, complex))
    if not signal.period:
        signal.check_period()
        value = float(signal.values(np.array([2 * signal.onset + 1]))[0])
        signal.peak = max(signal.peak, abs(value))
        return Sidebands(value, 0.0, 0, np.ones(1, complex))
    period = period or signal.period
    samples, profile = 64, None
    while True:
        points, synthesis = _grid(samples)
        if signal.integral is not None and profile is None:
            phases = signal.integral(signal.onset + period * points)
            if not signal.checked and not _consistent(signal, period, phases[-6:]):
                profile = Profile(signal, signal.onset, signal.onset + period, accuracy)
            phases = phases - phases[0]
        else:
            signal.check_period()
            profile = profile or Profile(signal, signal.onset, signal.onset + period, accuracy)
            parts = np.array_split(period * points, 1 + samples // 2**14)
            phases = np.concatenate([profile.phase(signal.onset, part) for part in parts])
        turn = float(phases[samples])
        wobble = phases - turn * points
        factors = np.exp(-1j * wobble)
        amplitudes = np.fft.ifft(factors[:samples])
        sizes = np.abs(amplitudes)
        spread = float(np.abs(wobble).max())
        noise = 8 * EPS * (1 + spread + abs(turn))
        edge = float(sizes[3 * samples // 8 : 5 * samples // 8].max())
        # A harmonic of the sampling rate would pass unseen on the grid, but not off it.
        mismatch = float(np.abs(synthesis @ amplitudes - factors[-3:]).max()) / samples
        error = max(edge, mismatch)
        if error < max(accuracy, noise) or (samples >= _MAX_SAMPLES and error < 1e-9):
            break
        if samples >= _MAX_SAMPLES or 2 * spread > MAX_SIDEBANDS:
            raise _too_many(signal, max(2 * spread, samples))
        wanted = 4 * spread if error > 1e-3 else 0.7 * samples * (error / accuracy) ** 0.25
        samples = min(_MAX_SAMPLES, max(2 * samples, 2 ** int(np.log2(max(wanted, 1)))))

    half = samples // 2
    amplitudes = np.concatenate([amplitudes[half:], amplitudes[:half]])
    weights = np.concatenate([sizes[half:], sizes[:half]]) ** 2
    dropped = max(min(0.1 * accuracy, error), noise**2 * samples)
    first = int(weights.cumsum().searchsorted(dropped))
    last = samples - int(weights[::-1].cumsum().searchsorted(dropped))
    if last - first > MAX_SIDEBANDS:
        raise _too_many(signal, last - first)
    signal.peak = max(signal.peak, (abs(turn) + np.pi * spread) / period)
    blur = 8 * EPS * (abs(turn) + spread) / period
    mean = turn / period if abs(turn) > blur * period else 0.0
    error = error if error > noise else 0.0
    amplitudes = amplitudes[first:last]
    if signal.onset:
        orders = np.arange(first - half, last - half)
        amplitudes = amplitudes * np.exp(2j * np.pi * (signal.onset / period % 1) * orders)
    return Sidebands(mean, 2 * np.pi / period, first - half, amplitudes, blur, error)


def _too_many(signal: Signal, count: float) -> ValueError:
    return ValueError(
        f"{signal.label} has about {count:.1e} sidebands or more, and the limit is "
        f"{MAX_SIDEBANDS:,}; raise its frequency, or average the static current over its period"
    )


def _build_grid(samples: int) -> tuple[Array, Array]:
    points = np.concatenate([np.arange(samples + 1) / samples, _OFF_GRID + _STEP, _OFF_GRID])
    orders = np.fft.fftfreq(samples, 1 / samples)
    return points, np.exp(-2j * np.pi * _OFF_GRID[:, None] * orders)


_small_grid = lru_cache(maxsize=8)(_build_grid)


def _grid(samples: int) -> tuple[Array, Array]:
    """Points in one period, and the matrix that sums the series at the last three."""
    return (_small_grid if samples <= 4096 else _build_grid)(samples)


_CHECKS = np.add.outer([0.0, 1.0, 7.0, _STEP / 2, _STEP], _OFF_GRID)


def _consistent(signal: Signal, period: float, phases: Array) -> bool:
    """Check the stated period, and whether the stated integral has the slope V."""
    assert signal.period
    times = signal.onset + period * _CHECKS
    if period != signal.period:
        signal.check_period()
    values = signal.values(times.ravel()).reshape(5, -1)
    signal.compare_cycles(times[:3], values[:3])
    slope = (phases[:3] - phases[3:]) / (period * _STEP)
    simpson = (values[0] + 4 * values[3] + values[4]) / 6
    return bool(np.abs(slope - simpson).max() <= 1e-7 * np.abs(values).max())
