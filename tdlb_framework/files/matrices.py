"""Matrices from .npy, .npz, Matrix Market and text files. Nothing is unpickled."""

import io
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..checks.inputs import unknown
from ..checks.limits import require_memory, require_orbitals
from .access import MAX_BINARY_BYTES, PathLike, read_text, readable
from .numerals import decimal_mark, looks_numeric, number, plain
from .tables import parse_table


def read_matrix(
    path: PathLike, key: str | None = None, encoding: str | None = None, decimal: str | None = None
) -> NDArray[Any]:
    """A dense array. The contents tell the format; `key` names one array of an .npz file."""
    file = readable(path)
    with open(file, "rb") as stream:
        start = stream.read(6)
    archive = start.startswith(b"PK")
    if key is not None and not archive:
        raise ValueError(f"{file} is not an .npz file, so it has no key {key!r}; remove the key")
    binary = archive or start == b"\x93NUMPY" or file.suffix.lower() in (".npy", ".npz")
    text = "" if binary else read_text(file, encoding)
    try:
        if binary:
            return _numeric(_archive(file, key) if archive else _array(file))
        if banner := re.search(r"^\s*%+ ?MatrixMarket(.*)", text, re.IGNORECASE | re.MULTILINE):
            return _matrix_market(text, banner, decimal)
        if file.suffix.lower() == ".mtx":
            raise ValueError("the line that starts with %%MatrixMarket is missing; restore it")
        return parse_table(text, decimal)
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError) as error:
        raise ValueError(f"{file} is damaged ({error}); save it again") from None


def _array(file: Path) -> Any:
    try:
        return np.load(file, mmap_mode="r", allow_pickle=False)
    except ValueError:
        raise ValueError(
            "it is damaged, or holds Python objects, which are never loaded; save an array of "
            "numbers with numpy.save, or a sparse one with scipy.sparse.save_npz"
        ) from None


def _archive(file: Path, key: str | None) -> Any:
    with zipfile.ZipFile(file) as archive:
        sizes = {member.filename: member.file_size for member in archive.infolist()}
    if not all(name.endswith(".npy") for name in sizes):
        raise ValueError("it is a workbook or an archive, not an .npz file; save it as CSV")
    unpacked = sizes.get(f"{key}.npy", sum(sizes.values()))
    if unpacked > MAX_BINARY_BYTES:
        raise ValueError(
            f"it unpacks to {unpacked / 2**30:,.0f} GiB, and the limit is "
            f"{MAX_BINARY_BYTES / 2**30:.0f} GiB; save a sparse matrix instead"
        )
    require_memory(2 * unpacked, f"unpacking {file}", "save a sparse matrix instead")
    if key is None and {"format.npy", "shape.npy", "data.npy"} <= set(sizes):
        import scipy.sparse

        matrix = scipy.sparse.load_npz(file)
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
        return matrix
    with np.load(file, allow_pickle=False) as arrays:
        if key is None and len(arrays.files) != 1:
            raise ValueError(
                f"it holds the arrays {', '.join(arrays.files) or '(none)'}; choose one, as in "
                f'{{ file = "{file.name}", key = "..." }}'
            )
        if key is not None and key not in arrays.files:
            raise unknown("key", key, arrays.files)
        try:
            return arrays[key or arrays.files[0]]
        except ValueError:
            raise ValueError(
                "it is damaged, or holds Python objects, which are never loaded; save arrays "
                "of numbers"
            ) from None


def _numeric(matrix: Any) -> NDArray[Any]:
    if matrix.dtype.kind not in "biufc":
        raise ValueError(f"it holds {matrix.dtype}, not numbers")
    if matrix.ndim > 2:
        raise ValueError(f"it has shape {matrix.shape}, and a matrix has two dimensions")
    require_orbitals(max(matrix.shape, default=1))
    return matrix.toarray() if hasattr(matrix, "toarray") else np.array(matrix)


def _matrix_market(text: str, banner: re.Match[str], decimal: str | None) -> NDArray[Any]:
    """SciPy reads the format, once each number is spelt as it expects."""
    import scipy.io

    kind = re.findall(r"[a-z-]+", banner[1].lower())
    if len(kind) != 4:
        raise ValueError('its banner must be like "%%MatrixMarket matrix coordinate real general"')
    sparse = kind[1] == "coordinate"
    skipped = text.count("\n", 0, banner.end()) + 1
    rows = [
        (count, cells)
        for count, line in enumerate(plain(text).split("\n")[skipped:], skipped + 1)
        if (cells := re.split("[%#]", line)[0].replace(";", " ").split())
    ]
    if not rows or len(rows[0][1]) != 2 + sparse or not "".join(rows[0][1]).isdecimal():
        raise ValueError("the line of sizes must follow the banner; start comments with %")
    sizes = [int(cell) for cell in rows[0][1]]
    require_orbitals(max(sizes[:2]))
    if sparse and sizes[2] != len(rows) - 1:
        raise ValueError(f"it announces {sizes[2]:,} entries but has {len(rows) - 1:,}")
    width = 2 * sparse + {"complex": 2, "pattern": 0}.get(kind[2], 1)
    mark = decimal or decimal_mark(((n, cell) for n, cells in rows for cell in cells), True)
    lines = [f"%%MatrixMarket {' '.join(kind).replace('integer', 'real')}", " ".join(rows[0][1])]
    seen: dict[tuple[int, ...], int] = {}
    for line, cells in rows[1:]:
        indices = cells[: 2 * sparse]
        fits = len(cells) == width and all(map(looks_numeric, cells))
        values = [number(cell, mark) for cell in cells[len(indices) :]] if fits else []
        if not fits or not all(map(str.isdecimal, indices)) or complex in map(type, values):
            raise ValueError(f"line {line} should hold {width} real number(s), not {cells!r:.60}")
        if sparse:
            place = tuple(map(int, indices))
            if not all(1 <= index <= size for index, size in zip(place, sizes, strict=False)):
                raise ValueError(f"line {line}: entry {place} is outside; indices start at 1")
            place = place if kind[3] == "general" else tuple(sorted(place))
            if seen.setdefault(place, line) != line:
                raise ValueError(
                    f"lines {seen[place]} and {line} both set entry {place} of a {kind[3]} "
                    "matrix; give it once"
                )
        lines.append(" ".join([*indices, *map(repr, values)]))
    if not sparse:
        triangle = sizes[0] * (sizes[0] + (-1 if kind[3] == "skew-symmetric" else 1)) // 2
        expected = sizes[0] * sizes[1] if kind[3] == "general" else triangle
        if expected != len(rows) - 1:
            raise ValueError(f"it announces {expected:,} entries but has {len(rows) - 1:,}")
    return _numeric(scipy.io.mmread(io.BytesIO("\n".join([*lines, ""]).encode()), spmatrix=False))
