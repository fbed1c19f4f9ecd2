"""Densities and bond currents on the lattice, still or animated."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.colors import CenteredNorm, Normalize
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from ..engine.numerics.arrays import Array
from ..model.junction import Junction, require_junction
from ._axes import axes, label, setting

_LEAD_COLORS = ["tab:orange", "tab:green", "tab:purple", "tab:cyan", "tab:pink", "tab:olive"]


def lattice(
    junction: Junction,
    density: ArrayLike | None = None,
    bonds: xr.DataArray | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the junction with its contacts marked.

    Parameters
    ----------
    density : one real number for each orbital, optional
        Shown as colour. Orbitals at the same place are summed.
    bonds : one time of `measure("bond_current", times)`, optional
        Shown as arrows along the particle current. Bonds between the same places are summed.

    Three-dimensional positions are seen along z. A junction with none is drawn as a ring.
    """
    drawing = _Drawing(junction, ax)
    if density is not None:
        drawing.add_density(density, moving=False)
    if bonds is not None:
        drawing.add_bonds(bonds, moving=False)
    return drawing.ax


def animate(
    junction: Junction,
    density: xr.DataArray | None = None,
    bonds: xr.DataArray | None = None,
    ax: Axes | None = None,
) -> FuncAnimation:
    """As `lattice`, with a frame for each time and one scale throughout.

    Keep the result in a variable, and show it or call its `.save("film.gif")`.
    """
    given = [data for data in (density, bonds) if data is not None]
    if not given or not all("time" in getattr(data, "dims", ()) for data in given):
        raise ValueError("an animation needs density=, bonds= or both, with a time dimension")
    times = given[0]["time"].values
    if not np.array_equal(times, given[-1]["time"].values):
        raise ValueError("density and bonds are at different times; measure them at the same ones")
    drawing = _Drawing(junction, ax)
    if density is not None:
        drawing.add_density(density, moving=True)
    if bonds is not None:
        drawing.add_bonds(bonds, moving=True)

    def show(frame: int) -> list[Any]:
        drawing.show(frame)
        drawing.ax.set_title(setting("t", float(times[frame])))
        return []

    show(0)
    figure: Any = drawing.ax.figure
    return FuncAnimation(figure, show, frames=len(times), interval=80)


class _Drawing:
    """The structure, and layers of data with shape (frames, places) or (frames, pairs)."""

    def __init__(self, junction: Junction, ax: Axes | None) -> None:
        self.places, self.place_of = _places(require_junction(junction))
        spacing = 1.0
        if len(self.places) > 1:
            spacing = float(np.median(KDTree(self.places).query(self.places, 2)[0][:, 1]))
        low, high = self.places.min(axis=0) - spacing, self.places.max(axis=0) + spacing
        width, height = high - low
        self.wide = width > 1.25 * height
        size = (
            (7.5, 1.9 + 7 * height / width) if self.wide else (max(3 + 5 * width / height, 4), 5.5)
        )
        self.ax = ax = axes(ax, size)
        self.spacing = spacing
        self.layers: dict[str, tuple[Any, Array]] = {}
        pairs = np.sort(self.place_of[np.argwhere(junction.hamiltonian)], axis=1)
        pairs = np.unique(pairs[pairs[:, 0] != pairs[:, 1]], axis=0)
        ends = self.places[pairs]
        near = np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1) < 1.2 * spacing
        widths = np.where(near, 1.0, 0.3)
        ax.add_collection(LineCollection(list(ends), colors="0.75", linewidths=widths, zorder=1))
        for count, (lead, gamma) in enumerate(junction.gamma.items()):
            color = _LEAD_COLORS[count % len(_LEAD_COLORS)]
            contacts = np.unique(self.place_of[gamma.diagonal().real > 0])
            # Overlapping contacts show as concentric rings.
            earlier = list(junction.gamma.values())[:count]
            shared = sum(bool((other.diagonal() * gamma.diagonal()).any()) for other in earlier)
            self._discs(contacts, 0.68 + 0.14 * shared, facecolors=color, zorder=2 - count / 1000)
            ax.plot([], [], "o", color=color, label=lead)
        self.sites = self._discs(slice(None), 0.26, facecolors="0.3", zorder=3)
        ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
        ax.set_axis_off()
        ax.legend(
            loc="upper center", bbox_to_anchor=(0.5, 0), ncols=6, frameon=False, fontsize="small"
        )

    def _discs(self, which: Any, diameter: float, **style: Any) -> Any:
        """Discs whose size follows the lattice, however large the axes are."""
        size = diameter * self.spacing
        discs = EllipseCollection(
            size, size, 0, units="xy", offsets=self.places[which],
            offset_transform=self.ax.transData, **style,
        )  # fmt: skip
        self.ax.add_collection(discs)
        return discs

    def _colorbar(self, artist: Any, name: str) -> None:
        side = "bottom" if self.wide else "right"
        self.ax.figure.colorbar(
            artist, ax=self.ax, label=name, location=side, shrink=0.7, aspect=35, pad=0.02
        )

    def add_density(self, density: Any, moving: bool) -> None:
        values = _frames(density, "density", moving)
        if values.shape[1] != len(self.place_of):
            raise ValueError(
                f"density has {values.shape[1]} entries, and the junction has "
                f"{len(self.place_of)} orbitals"
            )
        summed = _sum_by(values, self.place_of, len(self.places))
        low, high = np.nanmin(summed), np.nanmax(summed)
        scale = max(-low, high, np.finfo(float).tiny)
        if low < -1e-9 * scale:
            colors = {"cmap": "RdBu_r", "norm": CenteredNorm(halfrange=scale)}
        else:
            # Rounding in a uniform density must not be stretched over the whole colour scale.
            margin = 1e-3 * scale if high - low < 1e-9 * scale else 0
            colors = {"cmap": "viridis", "norm": Normalize(low - margin, high + margin)}
        self.sites.remove()
        self.sites = self._discs(
            slice(None), 0.5, array=summed[0], edgecolors="0.3", linewidths=0.3, zorder=3, **colors
        )
        self.layers["density"] = self.sites, summed
        named = isinstance(density, xr.DataArray)
        self._colorbar(self.sites, label(density, "density") if named else "density")

    def add_bonds(self, bonds: xr.DataArray, moving: bool) -> None:
        if not {"source", "target"} <= set(getattr(bonds, "coords", ())):
            raise ValueError(
                'bonds must come from measure("bond_current"), with coordinates source and target'
            )
        values = _frames(bonds, "bonds", moving)
        orbitals = np.stack([bonds["source"].values, bonds["target"].values], -1).astype(int)
        ends = self.place_of[orbitals.reshape(-1, 2)]
        sign = np.sign(ends[:, 1] - ends[:, 0])
        if not sign.any():
            return
        pairs, pair_of = np.unique(np.sort(ends[sign != 0]), axis=0, return_inverse=True)
        flow = _sum_by((values * sign)[:, sign != 0], pair_of.ravel(), len(pairs))
        self.peak = float(np.nanmax(np.abs(flow))) or 1.0
        start, stop = self.places[pairs[:, 0]], self.places[pairs[:, 1]]
        self.direction = (stop - start) / np.linalg.norm(stop - start, axis=1)[:, None]
        zeros = np.zeros(len(pairs))
        arrows = self.ax.quiver(
            *((start + stop) / 2).T, zeros, zeros, zeros,
            cmap="magma_r", norm=Normalize(0, self.peak), pivot="middle", angles="xy",
            scale_units="xy", scale=1, units="xy", width=0.11 * self.spacing,
            headwidth=3.2, headlength=3.2, headaxislength=2.9, minlength=0, zorder=4,
        )  # fmt: skip
        self.layers["bonds"] = arrows, flow
        self._colorbar(arrows, label(bonds, "bond current"))
        self.show(0)

    def show(self, frame: int) -> None:
        for name, (artist, values) in self.layers.items():
            now = values[frame]
            if name == "density":
                artist.set_array(now)
            else:
                length = 0.8 * self.spacing * np.sign(now) * np.sqrt(np.abs(now) / self.peak)
                artist.set_UVC(*(length[:, None] * self.direction).T, np.abs(now))


def _places(junction: Junction) -> tuple[Array, Array]:
    """The distinct points in the plane, and the one at which each orbital is."""
    size = len(junction.hamiltonian)
    plane = np.zeros((size, 2))
    if junction.positions is None:
        angle = np.pi - 2 * np.pi * np.arange(size) / size
        plane[:, 0], plane[:, 1] = np.cos(angle), np.sin(angle)
    else:
        plane[:, : junction.positions.shape[1]] = junction.positions[:, :2]
    rounded = np.round(plane / (np.ptp(plane, axis=0).max() or 1), 9) + 0.0
    _, first, place_of = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
    return plane[first], place_of.ravel()


def _frames(data: Any, what: str, moving: bool) -> Array:
    """Real values of shape (frames, entries)."""
    values = np.asarray(data.transpose("time", ...) if moving else data)
    if values.dtype.kind not in "biuf":
        raise TypeError(f"{what} must be real numbers, not {values.dtype}")
    if moving and values.ndim == 2:
        return values
    several = "time" in getattr(data, "dims", ()) and data.sizes["time"] > 1
    if moving or several or values.squeeze().ndim > 1:
        raise ValueError(
            f"{what} has dimensions {getattr(data, 'dims', values.shape)}; choose one time and "
            "one point of a sweep with .isel, or use tdlb.plot.animate for all times"
        )
    return values.reshape(1, -1)


def _sum_by(values: Array, group: Array, count: int) -> Array:
    return np.array([np.bincount(group, frame, count) for frame in values])
