"""Matrix Market files. SciPy reads them, once it is certain not to misread them.

SciPy stops at the first character that does not belong to a number, so it takes 1.5D-03 for 1.5
and 0,5 for 0. It also skips surplus numbers on a line, and adds up an entry given twice.
"""

import io
import re
from pathlib import Path
from typing import Any

from ..checks.limits import require_memory, require_orbitals
from .access import MAX_TEXT_BYTES
from .formats import head
from .numerals import decimal_mark, looks_numeric, number, plain

BANNER = re.compile(r"^\s*%+ ?MatrixMarket(.*)", re.IGNORECASE | re.MULTILINE)

_HEADER = re.compile(rb"%%MatrixMarket([a-zA-Z \t-]+)\r?\n(?:%[^\r\n]*\r?\n|\r?\n)*([ \t\d]+)\r?\n")
_DIGITS_AS_ZERO = bytes.maketrans(b"123456789E\t", b"000000000e ")
_INDEX, _REAL = rb"0+", rb"-?(0+\.?0*|\.0+)(e[+-]?0+)?"


def read_standard(file: Path) -> Any:
    """The matrix, if this is a Matrix Market file to the letter. Otherwise None."""
    if not head(file).startswith(b"%%MatrixMarket") or file.stat().st_size > MAX_TEXT_BYTES:
        return None
    require_memory(6 * file.stat().st_size, f"reading {file}", "use a binary format")
    data = file.read_bytes()
    if not (header := _HEADER.match(data)):
        return None
    body = data[header.end() :].rstrip() + b"\n"
    try:
        kind = _kind(header[1].decode())
        sizes = _sizes(kind, header[2].decode().split(), body.count(b"\n"))
        indices, values = _numbers_per_line(kind)
        line = re.compile(rb" *%b *\r?\n" % b" +".join([_INDEX] * indices + [_REAL] * values))
        # With all digits alike, millions of lines have a few hundred shapes to check.
        if not all(map(line.fullmatch, set(io.BytesIO(body.translate(_DIGITS_AS_ZERO))))):
            return None
        matrix = _by_scipy(kind, sizes, body)
    except (ValueError, OverflowError):
        return None
    if not indices:
        return matrix
    summed = matrix.tocsr()
    return summed if summed.nnz == matrix.nnz else None


def read_irregular(text: str, decimal: str | None) -> Any:
    """Line by line: numbers are spelt as SciPy expects them, and a fault is named by its line."""
    banner = BANNER.search(text)
    assert banner
    kind = _kind(banner[1])
    skipped = text.count("\n", 0, banner.end()) + 1
    rows = [
        (count, cells)
        for count, line in enumerate(plain(text).split("\n")[skipped:], skipped + 1)
        if (cells := re.split("[%#]", line)[0].replace(";", " ").split())
    ]
    sizes = _sizes(kind, rows[0][1] if rows else [], len(rows) - 1)
    places, width = _numbers_per_line(kind)
    width += places
    mark = decimal or decimal_mark(((n, cell) for n, cells in rows for cell in cells), True)
    lines, seen = [], dict[tuple[int, ...], int]()
    for line, cells in rows[1:]:
        indices = cells[:places]
        fits = len(cells) == width and all(map(looks_numeric, cells))
        values = [number(cell, mark) for cell in cells[places:]] if fits else []
        if not fits or not all(map(str.isdecimal, indices)) or complex in map(type, values):
            raise ValueError(f"line {line} should hold {width} real number(s), not {cells!r:.60}")
        if places:
            place = tuple(map(int, indices))
            if not all(1 <= index <= size for index, size in zip(place, sizes, strict=False)):
                raise ValueError(f"line {line}: entry {place} is outside; indices start at 1")
            place = place if kind[3] == "general" else tuple(sorted(place))
            if seen.setdefault(place, line) != line:
                raise ValueError(
                    f"lines {seen[place]} and {line} both set entry {place} of a {kind[3]} "
                    "matrix; give it once"
                )
        lines.append(" ".join([*indices, *map(repr, values)]) + "\n")
    return _by_scipy(kind, sizes, "".join(lines).encode())


def _kind(banner: str) -> list[str]:
    """The banner's words: object, format, field and symmetry. Integers are read as reals."""
    kind = re.findall(r"[a-z-]+", re.sub("(unsigned-)?integer|double", "real", banner.lower()))
    if len(kind) != 4:
        raise ValueError('its banner must be like "%%MatrixMarket matrix coordinate real general"')
    return kind


def _numbers_per_line(kind: list[str]) -> tuple[int, int]:
    """How many indices, and how many reals."""
    return 2 * (kind[1] == "coordinate"), {"complex": 2, "pattern": 0}.get(kind[2], 1)


def _sizes(kind: list[str], cells: list[str], entries: int) -> list[int]:
    """The line of sizes, checked against the number of entries that follow it."""
    sparse = kind[1] == "coordinate"
    if len(cells) != 2 + sparse or not "".join(cells).isdecimal():
        raise ValueError("the line of sizes must follow the banner; start comments with %")
    sizes = [int(cell) for cell in cells]
    rows, columns = sizes[:2]
    if kind[3] != "general" and rows != columns:
        raise ValueError(f"a {kind[3]} matrix must be square, and this is {rows} by {columns}")
    if sparse:
        expected = sizes[2]
        require_memory(16 * max(rows, columns), f"a matrix of {rows:,} rows", "check its size")
    else:
        require_orbitals(min(rows, columns))
        triangle = rows * (rows + (-1 if kind[3] == "skew-symmetric" else 1)) // 2
        expected = rows * columns if kind[3] == "general" else triangle
    if expected != entries:
        raise ValueError(f"it announces {expected:,} entries but has {entries:,}")
    return sizes


def _by_scipy(kind: list[str], sizes: list[int], body: bytes) -> Any:
    import scipy.io

    header = f"%%MatrixMarket {' '.join(kind)}\n{' '.join(map(str, sizes))}\n"
    return scipy.io.mmread(io.BytesIO(header.encode() + body), spmatrix=False)
