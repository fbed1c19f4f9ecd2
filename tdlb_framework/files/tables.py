"""Text tables of numbers, as instruments, spreadsheets and programs save them."""

import csv
import functools
import numbers
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..checks.inputs import unknown
from .access import UNDECODED, PathLike, read_text
from .numerals import decimal_mark, looks_numeric, number, plain

Row = tuple[int, list[str]]  # the line number, and the cells

# In order of preference. None is any run of blanks.
_DELIMITERS = ("\t", ";", "|", ",", None)
# "#N/A" and its kin are a spreadsheet's failed cells, and must not pass for comments.
_COMMENT = re.compile(r'"?(#(?!(N/A|NV|[A-ZÜ/0]+[!?]|#+)"?([\t;,|]| +[-+]?\d))|%|!|//)')
_REMARK = re.compile(r"(?<=\d)\s+(#\s|[%!]\s|//).*")
_TIME = re.compile(r"(t|times?|zeit|temps|seconds?)($|[ _]*[(\[/]|_\w?s$)", re.IGNORECASE)
_FORTRAN_PAIR = re.compile(r"\( *([-+.\deEdD]+) *, *\+?([-+.\deEdD]+) *\)")


def read_samples(
    path: PathLike,
    *,
    columns: Sequence[int | str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Read (times, values) from a text table, such as a scope's or a spreadsheet's CSV.

    Parameters
    ----------
    columns : two headings, or two positions counted from 0
        The columns of the times and of the values. Needed if there are more than two.
    encoding : str
        Needed only to name a column whose heading is in a legacy code page.
    decimal : "." or ","
        Needed only if the numbers leave it open, as 1,234 does.
    """
    if columns is not None:
        listed = isinstance(columns, Sequence | np.ndarray) and not isinstance(columns, str)
        if not listed or len(columns) != 2 or not all(map(_is_column, columns)):
            raise ValueError(
                f"columns is {columns!r}; give the time's and the value's, as two headings or "
                "two positions counted from 0"
            )
        columns = tuple(columns)
    text = read_text(path, encoding)
    try:
        table = _samples(text, columns, decimal)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return table[:, 0].copy(), table[:, 1].copy()


def parse_table(text: str, decimal: str | None = None) -> NDArray[Any]:
    """All the numbers of a table, as a two-dimensional array."""
    text = _FORTRAN_PAIR.sub(lambda pair: f"{pair[1]}+{pair[2]}j".replace("+-", "-"), text)
    rows, delimiter = _rows(text, decimal)
    if delimiter == "\t":  # tabs may be doubled to line the columns up
        rows = [(line, [cell for cell in cells if cell]) for line, cells in rows]
    body = _body(rows, None)
    return _values(body, _filled(body), decimal, delimiter)


def _is_column(column: object) -> bool:
    return isinstance(column, str) or (isinstance(column, numbers.Integral) and int(column) >= 0)


# A sweep asks for the same file at every point.
@functools.lru_cache(maxsize=2)
def _samples(text: str, columns: tuple[int | str, ...] | None, decimal: str | None) -> NDArray[Any]:
    rows, delimiter = _rows(text, decimal)
    if columns is None:
        numeric = _beside_text(rows)
        body = _body(rows, numeric)
        chosen = numeric or _filled(body)
        if len(chosen) != 2:
            hint = ", or save it with semicolons if its commas are decimal marks"
            raise ValueError(
                f"found {len(chosen)} column(s) of numbers from line {body[0][0]} on, and a "
                "waveform needs two; choose the time's and the value's, as in columns=[0, 1]"
                + (hint if delimiter == "," and len(chosen) > 2 else "")
            )
        above = [cells for line, cells in rows if line < body[0][0] and len(cells) > chosen[1]]
        timed = [[bool(_TIME.match(cells[column])) for column in chosen] for cells in above[-2:]]
        if [False, True] in timed and [True, False] not in timed:
            chosen.reverse()
    else:
        chosen = [_column(column, rows, text, delimiter) for column in columns]
        if chosen[0] == chosen[1]:
            raise ValueError(f"columns {list(columns)} are the same column; choose two")
        body = _body(rows, chosen)
    table = _values(body, chosen, decimal, delimiter)
    if table.dtype.kind == "c":
        line = body[int(np.argmax(table.imag.any(axis=1)))][0]
        raise ValueError(f"line {line} holds a complex number; samples must be real")
    return table


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        cells = line.split()
    elif '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _rows(text: str, decimal: str | None) -> tuple[list[Row], str | None]:
    """The rows that are neither blank nor comments, split by the delimiter that fits best."""
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal is {decimal!r}; it must be "." or ","')
    lines = [
        (count, _REMARK.sub("", line) if any(mark in line for mark in "#%!/") else line)
        for count, line in enumerate(plain(text).split("\n"), 1)
        if line.strip(' \t,;|"') and not _COMMENT.match(line.lstrip())
    ]
    sample = [line for _, line in lines[:: max(1, len(lines) // 50)]]

    def fit(delimiter: str | None) -> float:
        """How many lines' worth of the sample the delimiter turns into numbers."""
        score = 0.0
        for line in sample:
            if delimiter == decimal == "," and '"' not in line:
                continue
            cells = [cell for cell in _split(line, delimiter) if cell]
            if found := sum(map(looks_numeric, cells)):
                score += found / len(cells) * (1 if len(cells) > 1 else 0.4)
        return score

    # In a table of one entry, a comma can only be a decimal mark.
    single = len(lines) == 1 and looks_numeric(lines[0][1].strip()) and lines[0][1].count(",") < 2
    delimiter = ";" if single and "." not in lines[0][1] else max(_DELIMITERS, key=fit)
    return [(count, _split(line, delimiter)) for count, line in lines], delimiter


def _body(rows: list[Row], chosen: list[int] | None) -> list[Row]:
    """The rows of data: from the first that starts with a number, to the last with any."""

    def wanted(cells: list[str]) -> list[str]:
        if chosen is None:
            return [cell for cell in cells if cell]
        return [cells[column] if column < len(cells) else "" for column in chosen]

    def is_data(cells: list[str], like: list[str]) -> bool:
        """A damaged row counts too, so that it is reported and not dropped as a title."""
        numeric = [looks_numeric(cell) for cell in wanted(cells)]
        if not any(numeric):
            return False
        if all(numeric) or (numeric[0] and len(cells) <= len(like)):
            return True
        # A setting such as "Sample interval, 1e-9" is named by a word.
        return len(cells) == len(like) and not re.search(r"[^\W\d]{2}", wanted(cells)[0])

    clean = (cells for _, cells in reversed(rows) if all(map(looks_numeric, wanted(cells) or [""])))
    like = next(clean, None)
    if like is None:
        where = f" in columns {chosen}" if chosen else ""
        last = f"; line {rows[-1][0]} has the cells {rows[-1][1]!r:.80}" if rows else ""
        cure = "" if chosen else ". Remove units from cells, and choose columns= if some hold text"
        raise ValueError(f"no row consists of numbers{where}{last}{cure}")
    first = next(count for count, (_, cells) in enumerate(rows) if is_data(cells, like))
    # With no heading between it and the data, what looks like a setting may be a damaged row.
    if first and any(map(looks_numeric, wanted(before := rows[first - 1][1]))):
        headed = any(len(cells) == len(like) for _, cells in rows[: first - 1])
        word = wanted(before)[0]
        if len(before) == len(like) and (headed or re.search(r"[\d#]|^\w{,4}$|n/a", word, re.I)):
            first -= 1
    last_row = len(rows) - 1
    while not any(
        re.match(r"[-+.,]?\d", cell) or looks_numeric(cell) for cell in wanted(rows[last_row][1])
    ):
        last_row -= 1
    headings = [cells for _, cells in rows[:first]]
    return [row for row in rows[first : last_row + 1] if row[1] not in headings]


def _beside_text(rows: list[Row]) -> list[int] | None:
    """The columns of numbers, if the table also has columns of notes with no number in them."""
    sample = [cells for _, cells in rows[len(rows) // 2 :: max(1, len(rows) // 2000)]]
    sample = [cells for cells in sample if sum(map(looks_numeric, cells)) > 1]
    numeric = {n for cells in sample for n, cell in enumerate(cells) if looks_numeric(cell)}
    filled = {n for cells in sample for n, cell in enumerate(cells) if cell}
    return sorted(numeric) if filled - numeric else None


def _filled(body: list[Row]) -> list[int]:
    """The columns in use. Spreadsheets leave empty ones around a table."""
    return sorted({column for _, cells in body for column, cell in enumerate(cells) if cell})


def _column(column: int | str, rows: list[Row], text: str, delimiter: str | None) -> int:
    """The position of a column, from its heading."""
    if not isinstance(column, str):
        return int(column)
    start = next((line for line, cells in rows if sum(map(looks_numeric, cells)) > 1), 1)
    # The heading may be in a comment, where numpy.savetxt puts it.
    above = [line.lstrip("#%! ") for line in plain(text).split("\n", start)[: start - 1]]
    headings = [_split(line, delimiter) for line in reversed(above) if line.strip(' \t,;|"')]
    width = max((len(cells) for line, cells in rows if line == start), default=0)
    for cells in headings:
        if delimiter is None and len(cells) != width:
            continue  # a heading with blanks in it does not line up with the data
        found = [count for count, cell in enumerate(cells) if cell == column.strip()]
        found = found or [n for n, cell in enumerate(cells) if cell.lower() == column.lower()]
        if len(found) > 1:
            raise ValueError(f"columns {found} are all headed {column!r}; choose by position")
        if found:
            return found[0]
    names = [cell for cells in headings[:2] for cell in cells if cell]
    cure = "Columns can also be chosen by position, counted from 0"
    if UNDECODED in "".join(names):
        cure = 'The file is in a legacy code page: name it, as in encoding="cp1252"'
    raise ValueError(f"{unknown('column', column, names)}. {cure}")


def _values(
    body: list[Row], chosen: list[int], decimal: str | None, delimiter: str | None
) -> NDArray[Any]:
    cells = [
        (line, row[column] if column < len(row) else "") for line, row in body for column in chosen
    ]
    for count, (line, cell) in enumerate(cells):
        if not looks_numeric(cell):
            column = chosen[count % len(chosen)]
            cause = f"{cell!r:.40} is not a number" if cell else "a number is missing"
            if UNDECODED in cell:
                cause += ' (it is in a legacy code page: name it, as in encoding="cp1252")'
            raise ValueError(
                f"line {line}, column {column}: {cause}; mend the line, or start it with # to "
                "leave it out"
            )
    if delimiter == "," or delimiter is None:
        _check_widths(body)
    mark = decimal or decimal_mark(cells, point_is_usual=delimiter != ";")
    values = []
    for line, cell in cells:
        try:
            values.append(number(cell, mark))
        except ValueError:
            raise ValueError(
                f"line {line}: {cell!r} is not a finite number with the decimal mark {mark!r}; "
                "mend it, or check decimal="
            ) from None
    table = np.array(values)
    if not np.isfinite(table).all():
        line, cell = cells[int(np.argmin(np.isfinite(table)))]
        raise ValueError(f"line {line}: {cell!r} is not a finite number; mend or remove it")
    return table.reshape(len(body), len(chosen))


def _check_widths(body: list[Row]) -> None:
    """With these delimiters, a stray decimal comma or a gap would shift the columns after it."""
    first, width = body[0][0], len(body[0][1])
    for line, cells in body:
        if len(cells) != width:
            raise ValueError(
                f"line {line} has {len(cells)} cells and line {first} has {width}, so the columns "
                "do not line up; fill the gap, or save the file with semicolons or tabs"
            )
