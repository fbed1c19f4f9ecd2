"""Time-dependent Landauer-Büttiker transport: transient, AC and pumped currents."""

from ._hooks import hookimpl
from ._junction import Junction, geometry
from ._registry import register
from ._warnings import AccuracyWarning, PluginWarning, WideBandWarning

__all__ = [
    "AccuracyWarning",
    "Junction",
    "PluginWarning",
    "WideBandWarning",
    "geometry",
    "hookimpl",
    "register",
]
