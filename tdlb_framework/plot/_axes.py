"""What the figures share: new axes and labels."""

from typing import Any

import xarray as xr
from matplotlib.axes import Axes


def axes(ax: Axes | None, size: tuple[float, float] = (6.4, 4.0)) -> Axes:
    """`ax`, or the axes of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained")[1]


def label(data: xr.DataArray, default: str = "") -> str:
    """The name of a quantity, with its units."""
    name = str(data.attrs.get("long_name") or data.name or default).replace("_", " ")
    units = data.attrs.get("units")
    return f"{name} [{units}]" if units and units != "1" else name


def setting(name: object, value: Any) -> str:
    """One coordinate value, as in "V = 0.5"."""
    return f"{name} = {value:.4g}" if isinstance(value, float) else f"{name} = {value}"
