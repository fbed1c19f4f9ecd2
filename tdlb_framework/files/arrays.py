"""Named arrays in NumPy's and MATLAB's files. Nothing is unpickled."""

import functools
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..checks.limits import require_memory
from .access import MAX_BINARY_BYTES
from .formats import head, refuse_foreign

# Each array's name, and a function that loads it. A file of one nameless array has the name "".
Arrays = dict[str, Callable[[], Any]]

_OBJECTS = (
    "it is damaged, or holds Python objects, which are never loaded; save an array of numbers "
    "with numpy.save, or a sparse one with scipy.sparse.save_npz"
)
_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint", "sparse")


def is_binary(file: Path) -> bool:
    """Whether the file is for `named_arrays`, and not a text table. Other formats are refused."""
    start = head(file)
    if start.startswith((b"PK\3\4", b"PK\5\6", b"\x93NUMPY")) or _is_matlab(file, start):
        return True
    refuse_foreign(file, table=True)
    return file.suffix.lower() in (".npy", ".npz")


@contextmanager
def named_arrays(file: Path) -> Iterator[Arrays]:
    """The arrays of numbers in a .npy, .npz or .mat file. Errors do not name the file."""
    start = head(file)
    try:
        if start.startswith(b"PK"):
            yield _npz(file)
        elif not _is_matlab(file, start):
            yield {"": functools.partial(_npy, file)}
        elif start[512:516] == b"\x89HDF":
            import h5py

            with h5py.File(file) as root:
                yield dict(_matlab_hdf5(root, ""))
        else:
            yield _matlab(file)
    except zipfile.BadZipFile as error:
        raise ValueError(
            f"it is a damaged .npz file or workbook ({error}); save it again"
        ) from None
    except (zlib.error, EOFError, KeyError, OSError) as error:
        raise ValueError(f"it is damaged ({error}); save it again") from None


def _is_matlab(file: Path, start: bytes) -> bool:
    """Version 4 has no signature: it opens with a small integer, which text never does."""
    if start.startswith(b"MATLAB") and start[126:128] in (b"IM", b"MI"):
        return True
    return file.suffix.lower() == ".mat" and start[:4].count(0) > 1 and b"\0\0\0" in start[:16]


def _require_room(unpacked: float) -> None:
    if unpacked > MAX_BINARY_BYTES:
        raise ValueError(
            f"it unpacks to {unpacked / 2**30:,.0f} GiB, and the limit is "
            f"{MAX_BINARY_BYTES / 2**30:.0f} GiB; save a sparse matrix instead"
        )
    require_memory(2 * unpacked, "unpacking the file", "save a sparse matrix instead")


def _npy(file: Path) -> Any:
    try:
        return np.load(file, mmap_mode="r", allow_pickle=False)
    except ValueError:
        raise ValueError(_OBJECTS) from None


def _npz(file: Path) -> Arrays:
    with zipfile.ZipFile(file) as archive:
        sizes = {member.filename: member.file_size for member in archive.infolist()}
    if not all(name.endswith(".npy") for name in sizes):
        raise ValueError("it is a workbook or a ZIP archive, which is not read; save it as CSV")

    def dense(name: str) -> Any:
        _require_room(sizes[name])
        with np.load(file, allow_pickle=False) as arrays:
            try:
                return arrays[name]
            except ValueError:
                raise ValueError(_OBJECTS) from None

    def sparse() -> Any:
        import scipy.sparse

        _require_room(sum(sizes.values()))
        return scipy.sparse.load_npz(file)

    if {"format.npy", "shape.npy", "data.npy"} <= set(sizes):
        return {"": sparse}
    return {name.removesuffix(".npy"): functools.partial(dense, name) for name in sizes}


def _matlab(file: Path) -> Arrays:
    """Versions 4 to 7. The field H of a struct `model` has the name "model.H"."""
    import scipy.io

    def guarded(read: Callable[..., Any], **options: Any) -> Any:
        try:
            return read(file, appendmat=False, **options)
        except (scipy.io.matlab.MatReadError, ValueError, TypeError, IndexError) as error:
            raise OSError(error) from None

    def load(name: str, entries: float = 0) -> Any:
        _require_room(8 * entries)
        return guarded(scipy.io.loadmat, variable_names=[name], spmatrix=False)[name]

    def fields(value: Any, name: str) -> Iterator[tuple[str, Callable[[], Any]]]:
        if value.dtype.names and value.size == 1:
            for field in value.dtype.names:
                yield from fields(value[field].item(), f"{name}.{field}")
        elif value.dtype.kind in "biufc":
            yield name, lambda: value

    arrays: Arrays = {}
    for name, shape, kind in guarded(scipy.io.whosmat):
        if kind == "struct":
            arrays |= fields(load(name), name)
        elif kind.startswith(_MATLAB_NUMBERS):
            entries = 0 if kind in ("sparse", "logical") else np.prod(shape, dtype=float)
            arrays[name] = functools.partial(load, name, entries)
    return arrays


def _matlab_hdf5(group: Any, prefix: str) -> Iterator[tuple[str, Callable[[], Any]]]:
    """Version 7.3, which SciPy does not read: HDF5, with the axes reversed."""
    for name, item in _members(group).items():
        kind = np.bytes_(item.attrs.get("MATLAB_class", b"")).decode()
        if kind == "struct" and prefix.count(".") < 8:  # a damaged file can hold itself
            yield from _matlab_hdf5(item, f"{prefix}{name}.")
        elif kind.startswith(_MATLAB_NUMBERS) and not item.attrs.get("MATLAB_empty"):
            read = _hdf5_sparse if "MATLAB_sparse" in item.attrs else _hdf5_dense
            yield prefix + name, functools.partial(read, item)


def _members(group: Any) -> dict[str, Any]:
    """What the group itself holds. A link could lead to any other file."""
    import h5py

    return {n: group[n] for n in group if isinstance(group.get(n, getlink=True), h5py.HardLink)}


def _hdf5_dense(dataset: Any) -> Any:
    if dataset.external or dataset.is_virtual:
        raise ValueError("it keeps its numbers in other files; save it again with save -v7")
    _require_room(dataset.nbytes)
    values = dataset[()].T
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def _hdf5_sparse(group: Any) -> Any:
    import scipy.sparse

    stored = {name: _hdf5_dense(item) for name, item in _members(group).items()}
    starts = stored["jc"].astype(np.int64)
    rows = stored.get("ir", np.zeros(0)).astype(np.int64)
    shape = (int(group.attrs["MATLAB_sparse"]), len(starts) - 1)
    return scipy.sparse.csc_array((stored.get("data", np.zeros(0)), rows, starts), shape)
