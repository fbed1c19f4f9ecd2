"""Where a junction's orbitals are on the page, drawn site by site or as a continuum."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection
from scipy.spatial import KDTree

from ..engine.numerics.arrays import Array

# Beyond this many sites, or this many in a row, a site is no more than a few pixels wide.
_MAX_SITES, _MAX_ROW = 3000, 150
_PIXELS = 1_000_000  # about as many as a figure has
_ARROWS, _ARROWS_IN_ROW = 600, 32
_MAX_RATIO = 6  # a continuum more slender than this is stretched across

Paint = Callable[[Array], None]


class Plane:
    """The distinct points in the plane, and the one at which each orbital is.

    Attributes
    ----------
    places : (places, 2)
    place_of : (orbitals,)
    spacing : the usual distance between nearest places
    low, high : corners of a box round them
    """

    def __init__(self, positions: Array | None, size: int) -> None:
        points = np.zeros((size, 2))
        if positions is None:
            angle = np.pi - 2 * np.pi * np.arange(size) / size
            points[:, 0], points[:, 1] = np.cos(angle), np.sin(angle)
        elif positions.shape[1] == 3 and (extent := np.ptp(positions, axis=0)).argmax() == 2:
            points[:] = positions[:, [2, extent[:2].argmax()]]
        else:
            points[:, : positions.shape[1]] = positions[:, :2]
        rounded = np.round((points - points[0]) / (np.ptp(points, axis=0).max() or 1), 9) + 0.0
        _, first, self.place_of = np.unique(rounded @ [1, 1j], True, True)
        self.places = points[first]
        self.tree = KDTree(self.places, balanced_tree=False)
        self.spacing = 1.0
        if len(first) > 1:
            sample = self.places[:: 1 + len(first) // _MAX_SITES]
            self.spacing = float(np.median(self.tree.query(sample, 2)[0][:, 1]))
        self.low = self.places.min(axis=0) - self.spacing
        self.high = self.places.max(axis=0) + self.spacing
        row = min(len(first), (self.high - self.low).max() / self.spacing)
        self.resolved = len(first) <= _MAX_SITES and row <= _MAX_ROW

    def pairs(self, start: Array, stop: Array) -> tuple[Array, Array]:
        """The distinct pairs of different places, and which of them each such bond is."""
        keys = np.minimum(start, stop) * len(self.places) + np.maximum(start, stop)
        keys, pair_of = np.unique(keys[start != stop], return_inverse=True)
        return np.stack(np.divmod(keys, len(self.places)), axis=1), pair_of


class Sites:
    """A disc for each place, a line for each bond, and an arrow on it."""

    arrow_remark = ""

    def __init__(self, plane: Plane, ax: Axes, hamiltonian: Any) -> None:
        self.plane, self.ax = plane, ax
        self.arrow_length: Any = 0.8 * plane.spacing
        ends = plane.places[plane.pairs(*(plane.place_of[n] for n in hamiltonian.nonzero()))[0]]
        near = np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1) < 1.2 * plane.spacing
        widths = np.where(near, 1.0, 0.3)
        ax.add_collection(LineCollection(list(ends), colors="0.75", linewidths=widths, zorder=1))
        self.dots = self._discs(slice(None), 0.26, facecolors="0.3", zorder=3)
        (left, bottom), (right, top) = plane.low, plane.high
        ax.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
        ax.set_axis_off()

    @staticmethod
    def shape(plane: Plane) -> Array:
        """The width and the height on the page, but for a factor."""
        return plane.high - plane.low

    def mark(self, places: Array, color: str, ring: int, zorder: float) -> None:
        """Show a contact."""
        self._discs(places, 0.68 + 0.14 * ring, facecolors=color, zorder=zorder)

    def density(self, colors: dict[str, Any]) -> tuple[Any, Paint]:
        """The artist, and a function that gives it one value for each place."""
        self.dots.remove()
        discs = self._discs(slice(None), 0.5, edgecolors="0.3", linewidths=0.3, zorder=3, **colors)
        return discs, discs.set_array

    def arrows(self, pairs: Array, flow: Array) -> tuple[Array, Array]:
        """Points (n, 2) and currents (frames, n, 2), from the flow (frames, pairs)."""
        start, stop = self.plane.places[pairs.T]
        direction = (stop - start) / np.linalg.norm(stop - start, axis=1)[:, None]
        return (start + stop) / 2, flow[:, :, None] * direction

    def arrow_style(self) -> dict[str, Any]:
        return {
            "angles": "xy", "scale_units": "xy", "scale": 1, "units": "xy",
            "width": 0.11 * self.plane.spacing,
            "headwidth": 3.2, "headlength": 3.2, "headaxislength": 2.9,
        }  # fmt: skip

    def _discs(self, which: Any, diameter: float, **style: Any) -> Any:
        """Discs whose size follows the lattice, however large the axes are."""
        size = diameter * self.plane.spacing
        discs = EllipseCollection(
            size, size, 0, units="xy", offsets=self.plane.places[which],
            offset_transform=self.ax.transData, **style,
        )  # fmt: skip
        self.ax.add_collection(discs)
        return discs


class Continuum:
    """As `Sites`: an image in which a pixel shows its nearest place, and a grid of arrows."""

    arrow_remark = ", averaged"

    def __init__(self, plane: Plane, ax: Axes, hamiltonian: Any) -> None:
        self.plane, self.ax = plane, ax
        box, page = plane.high - plane.low, self.shape(plane)
        # An odd number of pixels to a spacing puts the sites of a square lattice at their centres.
        fit = plane.spacing * math.sqrt(_PIXELS / box.prod())
        pixel = plane.spacing / (3 if fit >= 3 else 1 if fit >= 0.7 else fit)
        x, y = (
            np.arange(a, b + pixel / 2, pixel) for a, b in zip(plane.low, plane.high, strict=True)
        )
        grid = np.stack(np.meshgrid(x, y), axis=-1)
        # The centre of a hexagon is one spacing from its corners.
        reach = max(1.01 * plane.spacing, 0.71 * pixel)
        distance, nearest = plane.tree.query(grid, distance_upper_bound=reach)
        inner = plane.low + 0.49 * plane.spacing, plane.high - 0.49 * plane.spacing
        self.outside = np.isinf(distance)
        if pixel <= plane.spacing:
            self.outside |= ((grid < inner[0]) | (grid > inner[1])).any(axis=-1)
        self.nearest = np.where(self.outside, 0, nearest)
        self.image = ax.imshow(
            np.ma.masked_array(np.full(distance.shape, 0.88), self.outside),
            cmap="gray", vmin=0, vmax=1, origin="lower", interpolation_stage="data", zorder=1,
            extent=(x[0] - pixel / 2, x[-1] + pixel / 2, y[0] - pixel / 2, y[-1] + pixel / 2),
        )  # fmt: skip
        stretch = page / box
        margin = 0.015 * page.max() / stretch
        (left, bottom), (right, top) = plane.low - margin, plane.high + margin
        ax.set(xlim=(left, right), ylim=(bottom, top), aspect=stretch[1] / stretch[0])
        if np.allclose(stretch, 1):
            ax.set_axis_off()  # otherwise the ticks must show that the scales differ
        density = min(math.sqrt(_ARROWS / page.prod()), _ARROWS_IN_ROW / page.max())
        self.cells = np.maximum(np.round(page * density), 1)
        self.cells = np.minimum(self.cells, np.maximum(box // (3 * plane.spacing), 1)).astype(int)
        self.arrow_length = 1.1 * (page / self.cells).min() / page[0]

    @staticmethod
    def shape(plane: Plane) -> Array:
        box = plane.high - plane.low
        return np.maximum(box, box.max() / _MAX_RATIO)

    def mark(self, places: Array, color: str, ring: int, zorder: float) -> None:
        # A thin contact shows above the image. One that covers the device must not hide it.
        wide = len(places) > len(self.plane.places) / 10
        self.ax.plot(
            *self.plane.places[places].T, ls="", marker="s", mew=0, ms=3.5 + 2 * ring + 3 * wide,
            color=color, zorder=zorder - 1.5 * wide, rasterized=True,
        )  # fmt: skip

    def density(self, colors: dict[str, Any]) -> tuple[Any, Paint]:
        def paint(values: Array) -> None:
            self.image.set_data(np.ma.masked_array(values[self.nearest], self.outside))

        self.image.set(**colors)
        return self.image, paint

    def arrows(self, pairs: Array, flow: Array) -> tuple[Array, Array]:
        """The current through a width of one spacing: Σ flow × bond × spacing / the cell's area.

        Each bond is shared linearly among the four cells round it, so that the grid does not beat
        against the lattice.
        """
        plane = self.plane
        start, stop = plane.places[pairs.T]
        middle, corner = (start + stop) / 2, plane.low + plane.spacing / 2
        cell = (plane.high - plane.low - plane.spacing) / self.cells
        index, share = np.divmod((middle - corner) / cell - 0.5, 1)
        rows, weights = [], []
        for step in np.ndindex(2, 2):
            at = np.clip(index + step, 0, self.cells - 1).astype(int)
            rows.append(at[:, 0] * self.cells[1] + at[:, 1])
            weights.append(np.where(step, share, 1 - share).prod(axis=1))
        entries = np.concatenate(weights), (np.concatenate(rows), np.tile(np.arange(len(pairs)), 4))
        spread = scipy.sparse.csr_array(entries, (self.cells.prod(), len(pairs)))
        total = spread.sum(axis=1)
        spread, total = spread[total > 0], total[total > 0]
        moment = (stop - start) * plane.spacing / cell.prod()
        vectors = np.array([spread @ (frame[:, None] * moment) for frame in flow])
        return spread @ middle / total[:, None], vectors

    def arrow_style(self) -> dict[str, Any]:
        return {
            "angles": "xy", "scale_units": "width", "scale": 1, "units": "width",
            "width": 0.15 * self.arrow_length, "edgecolor": "white", "linewidth": 0.3,
            "headwidth": 3.2, "headlength": 3.2, "headaxislength": 2.9,
        }  # fmt: skip
