"""What saved junctions and results share: netCDF files marked with a format and its version."""

import io
from pathlib import Path
from typing import Literal

import xarray as xr

from ..checks.limits import require_memory
from .access import PathLike, readable


def write(dataset: xr.Dataset, path: Path, group: str | None = None) -> None:
    """Write a new file, or add a group to one. Checksums let a reader notice damage."""
    encoding = {
        name: {"fletcher32": True}
        for name, variable in dataset.variables.items()
        if variable.dtype.kind in "iuf" and variable.ndim and variable.size
    }
    # HDF5 crashes the process when the disk fills up under it, so it only ever writes to memory.
    size = dataset.nbytes + (path.stat().st_size if group else 0)
    require_memory(1.2 * size, "writing a netCDF file", "ask for fewer times or points")
    image = io.BytesIO(path.read_bytes() if group else b"")
    mode: Literal["a", "w"] = "a" if group else "w"
    dataset.to_netcdf(image, mode, group=group, engine="h5netcdf", encoding=encoding)
    path.write_bytes(image.getbuffer())


def read(path: PathLike, formats: dict[str, int], group: str | None = None) -> xr.Dataset:
    """Load a file in one of `formats`, which maps each name to the newest version known."""
    file = readable(path)
    wanted = next(iter(formats))
    try:
        with xr.open_dataset(
            file, engine="h5netcdf", group=group, phony_dims="sort",
            decode_times=False, decode_timedelta=False,
        ) as dataset:  # fmt: skip
            found, version = (str(dataset.attrs.get(key)) for key in ("format", "format_version"))
            if found in formats and version.isdecimal() and int(version) <= formats[found]:
                require_memory(2 * dataset.nbytes, f"loading {file}", "open it with xarray")
                return dataset.load()
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        cure = "; tdlb.save_junction writes one" if wanted == "tdlb junction" else ""
        raise ValueError(
            f"{file} is not a {wanted}: it is not netCDF, or it is damaged ({error}){cure}"
        ) from None
    if found not in formats:
        what = f"a {found}" if found.startswith("tdlb") else "another kind of netCDF file"
        raise ValueError(f"{file} is not a {wanted}, but {what}")
    raise ValueError(
        f"{file} has format version {version}, and this tdlb_framework reads up to version "
        f"{formats[found]}; upgrade tdlb_framework"
    )


def group_if_present(path: PathLike, group: str) -> str | None:
    """`group` if the file has it. Any fault of the file is left for `read` to report."""
    import h5py

    try:
        with h5py.File(Path(path).expanduser()) as file:
            return group if isinstance(file.get(group), h5py.Group) else None
    except (OSError, KeyError, RuntimeError):
        return None
