"""Time-dependent Landauer-Büttiker transport: transient, AC and pumped currents.

Every public name is listed here. The modules behind them are private.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from ._hooks import hookimpl
from ._junction import Junction, geometry
from ._registry import register
from ._simulation import Simulation
from ._units import Units
from ._warnings import AccuracyWarning, PluginWarning, WideBandWarning
from ._waveform import Waveform, waveform

if _TYPE_CHECKING:
    from . import plot
    from .adapters.junction_file import load_junction, save_junction
    from .adapters.kwant_system import Contact, from_kwant
    from .adapters.operators import electric_field, local_gate
    from .adapters.tables import read_samples
    from .adapters.wide_band import check_wide_band
    from .study.runner import sweep

__all__ = [
    "AccuracyWarning",
    "Contact",
    "Junction",
    "PluginWarning",
    "Simulation",
    "Units",
    "Waveform",
    "WideBandWarning",
    "check_wide_band",
    "electric_field",
    "from_kwant",
    "geometry",
    "hookimpl",
    "load_junction",
    "local_gate",
    "plot",
    "read_samples",
    "register",
    "save_junction",
    "sweep",
    "waveform",
]

# These are imported on first use, which keeps the import of the package quick.
_LAZY = {
    "Contact": ".adapters.kwant_system",
    "check_wide_band": ".adapters.wide_band",
    "electric_field": ".adapters.operators",
    "from_kwant": ".adapters.kwant_system",
    "load_junction": ".adapters.junction_file",
    "local_gate": ".adapters.operators",
    "read_samples": ".adapters.tables",
    "save_junction": ".adapters.junction_file",
    "sweep": ".study.runner",
}


def __getattr__(name: str) -> object:
    if name == "plot":
        return _import_module(".plot", __name__)
    if name == "__version__":
        return _import_module("importlib.metadata").version("tdlb-framework")
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_import_module(_LAZY[name], __name__), name)


def __dir__() -> list[str]:
    return list(__all__)
