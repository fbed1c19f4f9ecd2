"""A study's result as a netCDF file, and as CSV."""

import csv
import platform
from contextlib import suppress
from importlib import metadata
from pathlib import Path

import numpy as np
import xarray as xr

from ..files import junctions, netcdf
from ..files.access import PathLike
from ..model.junction import Junction

FORMAT = "tdlb result"
VERSION = 1
# netCDF has no complex numbers, so a complex variable gets this last dimension.
PART = "part"
_PACKAGES = ("tdlb-framework", "numpy", "scipy", "xarray", "kwant")


def write_result(result: xr.Dataset, junction: Junction | None, path: Path) -> None:
    """Write the result with its format and package versions, and the junction as a group."""
    stored = result.copy()
    part = PART
    while part in result.variables or part in result.dims:
        part += "_"
    for name, data in result.variables.items():
        if data.dtype.kind == "c":
            both = np.stack([data.values.real, data.values.imag], axis=-1)
            stored[name] = (*data.dims, part), both, data.attrs | {"complex_dimension": part}
            stored.coords[part] = ["real", "imag"]
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    stored.attrs = {
        "format": FORMAT,
        "format_version": VERSION,
        "units": "ħ = e = k_B = 1; energies in the Hamiltonian's unit, and times in its inverse",
        "versions": ", ".join(f"{package} {version}" for package, version in versions.items()),
        **result.attrs,
    }
    netcdf.write(stored, path)
    if junction is not None:
        netcdf.write(junctions.to_dataset(junction), path, group="junction")


def read_result(path: PathLike) -> dict[str, xr.DataArray]:
    """Each measurement, complex again, and with the coordinates and names it had on its own."""
    stored = netcdf.read(path, {FORMAT: VERSION})
    measurements = {}
    for name, data in stored.data_vars.items():
        if part := data.attrs.pop("complex_dimension", None):
            real, imag = (data.isel({part: index}, drop=True) for index in (0, 1))
            data = real.copy(data=real.values + 1j * imag.values)
        suffix = f"_{name}"
        for key in {*map(str, data.dims), *map(str, data.coords)}:
            stem = key.removesuffix(suffix)
            if stem != key and stem not in data.dims:
                data = data.drop_vars(stem, errors="ignore").rename({key: stem})
        measurements[str(name)] = data
    return measurements


def write_csv(data: xr.DataArray, path: Path) -> None:
    """One row for each entry: its coordinates, then its value. Numbers keep every digit."""
    columns = {str(key): data[key].variable for key in dict.fromkeys([*data.dims, *data.coords])}
    if data.dtype.kind == "c":
        columns |= {
            f"{data.name}_real": data.variable.real,
            f"{data.name}_imag": data.variable.imag,
        }
    else:
        columns[str(data.name)] = data.variable
    views = [each.set_dims(dict(data.sizes)).values for each in columns.values()]
    with open(path, "w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream)
        writer.writerow(columns)
        for start in range(0, data.size, 2**16):
            block = [view.flat[start : start + 2**16].tolist() for view in views]
            writer.writerows(zip(*block, strict=True))
