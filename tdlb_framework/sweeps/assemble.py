"""Joins the points of a sweep into labelled arrays. Nothing is interpolated or dropped."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..checks.limits import require_memory
from .grid import Grid
from .points import Array, Coordinate, Field, Point, same_values


@dataclass
class _Group:
    """The points at which one quantity has the same layout."""

    field: Field
    indices: list[int]
    arrays: list[Array]
    # Where its entries go along each dimension of the result.
    places: dict[str, Array]


def assemble(grid: Grid, points: Sequence[Point | None]) -> xr.DataArray | xr.Dataset:
    """The swept dimensions come first. Failed points, given as None, become NaN."""
    members: dict[Any, tuple[list[int], list[list[Array]]]] = {}
    for index, point in enumerate(points):
        if point is not None:
            if (entry := members.get(point.layout)) is None:
                entry = members[point.layout] = [], []
            entry[0].append(index)
            entry[1].append(point.arrays)
    named = any(layout.named for layout in members)
    quantities: dict[str | None, list[_Group]] = {}
    for layout, (indices, arrays) in members.items():
        for position, each in enumerate(layout.fields):
            key = (each.name or "result") if named else None
            group = _Group(each, indices, [row[position] for row in arrays], {})
            quantities.setdefault(key, []).append(group)

    taken = {name: xr.Variable(name, values) for name, values in grid.coordinates().items()}
    sizes = dict(zip(grid.names, grid.shape, strict=True))
    variables: dict[str, xr.Variable] = {}
    for key, groups in quantities.items():
        name = key or groups[0].field.name or "result"
        name = _unused(name, "result", {*sizes, *taken, *variables})
        variables[name] = _quantity(name, groups, grid, sizes, taken, {*variables, name})
    attrs = _common(layout.attrs for layout in members)
    dataset = xr.Dataset(variables, taken, attrs)
    if named:
        return dataset
    return dataset[name].rename(name if groups[0].field.name else None)


def _unused(name: str, suffix: str, used: set[str]) -> str:
    while name in used:
        name = f"{name}_{suffix}"
    return name


def _quantity(
    name: str,
    groups: list[_Group],
    grid: Grid,
    sizes: dict[str, int],
    taken: dict[str, xr.Variable],
    variables: set[str],
) -> xr.Variable:
    """One variable of the result. Its dimensions join `sizes`, and its coordinates `taken`."""
    dims = groups[0].field.dims
    for group in groups:
        if group.field.dims != dims:
            raise ValueError(
                f"{name} has dimensions {dims} at {grid.describe(groups[0].indices[0])} but "
                f"{group.field.dims} at {grid.describe(group.indices[0])}; return the same ones"
            )
    own_sizes, labels = {}, {}
    for dim in dims:
        own_sizes[dim], labels[dim] = _align(dim, groups)
    coords: dict[str, tuple[tuple[str, ...], Coordinate]] = {}
    for key in dict.fromkeys(key for group in groups for key in group.field.coords):
        found = [(group, group.field.coords[key]) for group in groups if key in group.field.coords]
        attrs = _common(each.attrs for _, each in found)
        if (index := labels.get(key)) is not None:
            coords[key] = (), Coordinate((key,), index, attrs)
        else:
            coords[key] = _coordinate(found, attrs, own_sizes, grid)

    # A name that another quantity, or the sweep, uses for something else gets a suffix.
    renamed = {}
    for dim in dims:
        new = f"{dim}_index" if labels[dim] is None and dim in coords else dim
        while (
            new in variables
            or new in grid.names
            or not _shares(new, own_sizes[dim], labels[dim], sizes, taken)
        ):
            new = f"{new}_{name}"
        renamed[dim], sizes[new] = new, own_sizes[dim]
    for key, (swept, each) in coords.items():
        variable = xr.Variable((*swept, *map(renamed.get, each.dims)), each.values, each.attrs)
        new = renamed[key] if labels.get(key) is not None else key
        while new in variables or (
            not taken[new].equals(variable)
            if new in taken
            else new in sizes and new != renamed.get(key)
        ):
            new = f"{new}_{name}"
        taken.setdefault(new, variable)
    values = _fill([(group, group.arrays) for group in groups], dims, own_sizes, grid)
    attrs = _common(group.field.attrs for group in groups)
    return xr.Variable((*grid.names, *renamed.values()), values, attrs)


def _shares(
    dim: str, size: int, labels: Array | None, sizes: dict[str, int], taken: dict[str, xr.Variable]
) -> bool:
    """Whether a dimension can go by this name: the name is free, or means the same already."""
    if dim not in sizes:
        return dim not in taken
    if labels is None:
        return sizes[dim] == size and dim not in taken
    return dim in taken and same_values(taken[dim].values, labels)


def _align(dim: str, groups: list[_Group]) -> tuple[int, Array | None]:
    """The size of a dimension, and its labels if one list of them serves every point."""
    for group in groups:
        group.places[dim] = np.arange(group.field.shape[group.field.dims.index(dim)])
    size = max(len(group.places[dim]) for group in groups)
    found = [group.field.coords.get(dim) for group in groups]
    labels = [each.values for each in found if each is not None and each.dims == (dim,)]
    if len(labels) < len(groups):
        return size, None
    longest = max(labels, key=len)
    if all(same_values(each, longest[: len(each)]) for each in labels):
        return size, longest
    if any(each.dtype.kind != "U" or len(set(each)) < len(each) for each in labels):
        return size, None
    union = {label: place for place, label in enumerate(dict.fromkeys(np.concatenate(labels)))}
    for group, each in zip(groups, labels, strict=True):
        group.places[dim] = np.array([union[label] for label in each], int)
    return len(union), np.array(list(union))


def _coordinate(
    found: list[tuple[_Group, Coordinate]], attrs: dict[str, Any], sizes: dict[str, int], grid: Grid
) -> tuple[tuple[str, ...], Coordinate]:
    """A coordinate, and the swept dimensions along which it changes."""
    first_group, first = found[0]
    if all(
        same_values(each.values, first.values)
        and all(same_values(group.places[dim], np.arange(sizes[dim])) for dim in first.dims)
        for group, each in found
    ) and all(group.field.coords.keys() == first_group.field.coords.keys() for group, _ in found):
        return (), Coordinate(first.dims, first.values, attrs)
    values = _fill([(group, [each.values]) for group, each in found], first.dims, sizes, grid)
    swept = list(grid.names)
    for axis in reversed(range(len(swept))):
        start = values.take([0], axis)
        if same_values(values, np.broadcast_to(start, values.shape)):
            values = start.squeeze(axis)
            del swept[axis]
    return tuple(swept), Coordinate(first.dims, values, attrs)


def _fill(
    parts: list[tuple[_Group, list[Array]]],
    dims: tuple[str, ...],
    sizes: dict[str, int],
    grid: Grid,
) -> Array:
    """One array over the sweep and `dims`. Each part has an array a point, or one for all."""
    shape = tuple(sizes[dim] for dim in dims)
    dtype = np.result_type(*{arrays[0].dtype for _, arrays in parts})
    total = grid.size * math.prod(shape)
    require_memory(2 * total * dtype.itemsize, "joining the points", "sweep fewer values")
    if sum(len(group.indices) * arrays[0].size for group, arrays in parts) == total:
        values = np.empty((grid.size, *shape), dtype)
    elif dtype.kind == "U":
        values = np.full((grid.size, *shape), "", dtype)
    else:
        gap = complex(np.nan, np.nan) if dtype.kind == "c" else np.nan
        values = np.full((grid.size, *shape), gap, dtype if dtype.kind in "fc" else float)
    for group, arrays in parts:
        values[np.ix_(np.array(group.indices), *(group.places[dim] for dim in dims))] = np.array(
            arrays
        )
    return values.reshape(grid.shape + shape)


def _common(all_attrs: Iterable[Mapping[str, Any]]) -> dict[str, Any]:
    """The attributes of all points. One that differs among them becomes a list of its values."""
    distinct: dict[str, dict[str, Any]] = {}
    for attrs in all_attrs:
        for key, value in attrs.items():
            distinct.setdefault(key, {})[repr(value)] = value
    joined = {}
    for key, found in distinct.items():
        values = list(found.values())
        numeric = all(isinstance(value, int | float) for value in values)
        joined[key] = values[0] if len(values) == 1 else values if numeric else [*map(str, values)]
    return joined
