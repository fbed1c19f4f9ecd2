"""The built-in waveforms."""

from collections.abc import Callable

import tdlb_framework as tdlb

from .periodic import Biharmonic, Constant, Fourier, Harmonic, Sawtooth, Square
from .pulses import FewCycle, Gaussian, Lorentzian, Pulse, Ramp
from .tabulated import Tabulated


@tdlb.hookimpl
def tdlb_waveforms() -> dict[str, Callable[..., tdlb.Waveform]]:
    return {
        "constant": Constant,
        "harmonic": Harmonic,
        "biharmonic": Biharmonic,
        "fourier": Fourier,
        "square": Square,
        "sawtooth": Sawtooth,
        "gaussian": Gaussian,
        "lorentzian": Lorentzian,
        "pulse": Pulse,
        "ramp": Ramp,
        "thz": FewCycle,
        "tabulated": Tabulated,
    }
