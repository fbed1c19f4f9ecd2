"""Curves and maps: transients, spectra and sweeps."""

import itertools
import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from ._axes import axes, label, setting

# More curves than this cannot be told apart, and become a map.
MAX_CURVES = 12
_DASHES = ("-", "--", ":", "-.")


def transient(current: xr.DataArray, bias: xr.DataArray | None = None) -> Figure:
    """Any measurement against time, with the result of `measure("bias", times)` above it."""
    import matplotlib.pyplot as plt

    figure = plt.figure(figsize=(6.4, 4.0 if bias is None else 5.0), layout="constrained")
    if bias is None:
        draw(current, figure.subplots(), "time")
        return figure
    upper, lower = figure.subplots(2, sharex=True, height_ratios=[1, 2])
    draw(bias, upper, "time")
    draw(current, lower, "time")
    upper.set_xlabel("")
    return figure


def spectrum(data: xr.DataArray, ax: Axes | None = None) -> Axes:
    """The magnitude of `measure("spectrum", times)` or `measure("harmonics")`, on a log scale."""
    ax = axes(ax)
    size = abs(data).assign_attrs(data.attrs)
    lines = "harmonic" in data.dims
    draw(
        size,
        ax,
        "harmonic" if lines else "frequency",
        **({"ls": "", "marker": "o"} if lines else {}),
    )
    if ax.lines and (peak := float(size.max())) > 0:
        ax.set_yscale("log")
        ax.set_ylim(max(float(size.min()), 1e-7 * peak) / 2, 2 * peak)
        if not lines and size["frequency"].ndim == 1:
            # Fine sampling puts the Nyquist frequency far beyond the last visible peak.
            others = [dim for dim in size.dims if dim != "frequency"]
            seen = size["frequency"].values[size.max(others).values > 1e-5 * peak]
            if seen.max() > 0 and 1.2 * seen.max() < size["frequency"].max():
                ax.set_xlim(float(size["frequency"].min()), 1.2 * seen.max())
    return ax


def sweep(data: xr.DataArray, ax: Axes | None = None, *, x: str | None = None) -> Axes:
    """Curves along `x` (by default the longest dimension), or a map if they are too many."""
    ax = axes(ax)
    draw(data, ax, x)
    return ax


def draw(data: xr.DataArray, ax: Axes, x: Hashable | None = None, **style: Any) -> None:
    """Bars, curves or a map, whichever suits the shape of the data."""
    if not isinstance(data, xr.DataArray):
        raise TypeError(f"give one measurement, a DataArray, not a {type(data).__name__}")
    if x is not None and x not in data.dims and f"{x}_index" in data.dims:
        x = f"{x}_index"
    if x is not None and x not in data.dims:
        raise ValueError(f"the data have no dimension {x!r}, only {list(data.dims)}")
    data = data.squeeze([dim for dim in data.dims if data.sizes[dim] == 1 and dim != x])
    if data.dtype.kind == "c":
        parts = xr.DataArray(["real", "imag"], dims="part")
        data = xr.concat([data.real, data.imag], parts).assign_attrs(data.attrs)
    numeric = [dim for dim in data.dims if data[dim].dtype.kind in "iuf"]
    if x is None and not numeric:
        return _bars(data, ax)
    x = max(numeric, key=lambda dim: data.sizes[dim]) if x is None else x
    others = [dim for dim in data.dims if dim != x]
    if math.prod(data.sizes[dim] for dim in others) <= MAX_CURVES:
        return _lines(data, ax, x, others, style)
    if len(others) > 1:
        raise ValueError(
            f"the dimensions {dict(data.sizes)} are too many for one plot; "
            "choose part of the data with .sel or .isel"
        )
    return _map(data, ax, x, others[0])


def _position(data: xr.DataArray, dim: Hashable) -> xr.DataArray:
    """The coordinate along `dim`. One that changes through a sweep is stored under its stem."""
    stem = str(dim).removesuffix("_index")
    return data[stem] if stem in data.coords and dim in data[stem].dims else data[dim]


def _bars(data: xr.DataArray, ax: Axes) -> None:
    names = itertools.product(*(data[dim].values for dim in data.dims))
    bars = ax.bar([", ".join(map(str, name)) for name in names], data.values.ravel(), width=0.6)
    ax.bar_label(bars, fmt="%.5g")
    ax.axhline(0, color="0.3", lw=0.8)
    ax.margins(0.2 if data.ndim else 1.0, 0.15)
    ax.set(xlabel=", ".join(map(str, data.dims)), ylabel=label(data))


def _lines(
    data: xr.DataArray, ax: Axes, x: Hashable, others: list[Hashable], style: dict[str, Any]
) -> None:
    style = {"lw": 1.3, "marker": "o" if data.sizes[x] <= 25 else "", "ms": 4, **style}
    for count, index in enumerate(np.ndindex(*(data.sizes[dim] for dim in others))):
        curve = data.isel(dict(zip(others, index, strict=True)))
        name = ", ".join(
            setting(dim, data[dim].values.tolist()[i]) for dim, i in zip(others, index, strict=True)
        )
        along = _position(curve, x).values
        order = np.argsort(along, kind="stable") if along.dtype.kind in "iuf" else slice(None)
        look: dict[str, Any] = {"ls": "--"} if count >= 10 else {}
        if len(others) > 1 and "ls" not in style and (last := data.sizes[others[-1]]) <= 4:
            # The last dimension, usually the lead, shows as the dashes of one colour.
            look = {"color": f"C{count // last}", "ls": _DASHES[index[-1]]}
        ax.plot(along[order], curve.values[order], label=name, **(look | style))
    ax.set(xlabel=label(_position(data, x)), ylabel=label(data))
    if _is_geometric(data[x].values):
        ax.set_xscale("log")
    ax.grid(alpha=0.25)
    if others and (len(ax.lines) > 3 or str(x).startswith("time")):
        ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    elif others:
        ax.legend(fontsize="small")


def _map(data: xr.DataArray, ax: Axes, x: Hashable, y: Hashable) -> None:
    ordered = [dim for dim in (x, y) if dim in data.coords and data[dim].dtype.kind in "iuf"]
    data = (data.sortby(ordered) if ordered else data).transpose(y, x)
    across, up = (_position(data, dim) for dim in (x, y))
    if across.isnull().any() or up.isnull().any():
        across, up = data[x], data[y]
    if across.ndim > 1 or up.ndim > 1:
        across, up = (each.broadcast_like(data).transpose(y, x) for each in (across, up))
    colors: dict[str, Any] = {}
    if data.min() < -1e-6 * abs(data).max():
        colors = {"cmap": "RdBu_r", "norm": CenteredNorm()}
    mesh = ax.pcolormesh(across.values, up.values, data.values, shading="nearest", **colors)
    mesh.set_rasterized(True)
    ax.figure.colorbar(mesh, ax=ax, label=label(data))
    ax.set(xlabel=label(across), ylabel=label(up))
    if _is_geometric(across.values):
        ax.set_xscale("log")
    if _is_geometric(up.values):
        ax.set_yscale("log")


def _is_geometric(values: np.ndarray) -> bool:
    if values.ndim != 1 or values.dtype.kind != "f" or len(values) < 4 or not values.min() > 0:
        return False
    ratios = values[1:] / values[:-1]
    return bool(np.allclose(ratios, ratios[0]) and values.max() > 20 * values.min())
