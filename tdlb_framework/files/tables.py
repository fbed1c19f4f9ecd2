"""Samples of a waveform: which columns of a table, or which arrays, hold times and values."""

import functools
import numbers
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..checks.inputs import unknown
from .access import UNDECODED, PathLike, read_text, readable
from .arrays import is_binary, named_arrays
from .cells import Row, cell_values, counts_up, data_rows, filled_columns, split_line, split_rows
from .numerals import looks_numeric, plain
from .scopes import plain_table

Columns = tuple[int | str, ...] | None

_TIME = re.compile(
    r"(t|times?(_abs)?|zeit|temps|seconds?|delay)($|[ _]*[(\[/]|_\w?s$)", re.IGNORECASE
)


def read_samples(
    path: PathLike,
    *,
    columns: Sequence[int | str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Read (times, values) from a text table, such as a scope's CSV, or a MATLAB or NumPy file.

    Parameters
    ----------
    columns : two headings, or two positions counted from 0
        The columns of the times and of the values, or the names of their arrays. Needed if
        there are more than two.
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
    file = readable(path)
    text = None if is_binary(file) else read_text(file, encoding)
    try:
        table = _from_arrays(file, columns) if text is None else _from_text(text, columns, decimal)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return table[:, 0].copy(), table[:, 1].copy()


def _is_column(column: object) -> bool:
    return isinstance(column, str) or (isinstance(column, numbers.Integral) and int(column) >= 0)


def _require_two(chosen: list[int], columns: Columns) -> None:
    if chosen[0] == chosen[1]:
        raise ValueError(f"columns {list(columns or chosen)} are the same column; choose two")


def _suggested(candidates: list[int], names: list[str], series: list[Any]) -> list[int]:
    """The likeliest columns of times and of values: times are named so, or run one way."""

    def rank(n: int) -> tuple[bool, bool, bool]:
        steps = np.diff(series[n])
        ordered = bool((steps >= 0).all() or (steps <= 0).all()) and bool(steps.any())
        return bool(_TIME.match(names[n])), ordered, not (steps == 1).all()

    time = max(range(len(candidates)), key=rank)
    return [candidates[time], candidates[time + 1 if time + 1 < len(candidates) else time - 1]]


def _choice(candidates: list[int], names: list[str], suggested: list[int]) -> str:
    named = ", ".join(f"{n} is {name!r}" for n, name in zip(candidates, names, strict=True) if name)
    return f"a waveform needs two; choose the time's and the value's, as in columns={suggested}" + (
        f" ({named:.200})" if named else ""
    )


def _from_arrays(file: Path, columns: Columns) -> NDArray[Any]:
    """Each vector is a column. A matrix gives several, along its longer side."""
    names, series = list[str](), list[Any]()
    with named_arrays(file) as arrays:
        for name, load in arrays.items():
            array = load()
            if isinstance(array, np.ndarray) and array.size > 1 and array.squeeze().ndim < 3:
                array = np.atleast_2d(array.squeeze())
                vectors = array if len(array) < array.shape[1] else array.T
                series += list(vectors)
                names += (
                    [f"{name}[{n}]" for n in range(len(vectors))] if len(vectors) > 1 else [name]
                )
    if len(series) < 2:
        raise ValueError("a waveform needs times and values; save two vectors, or two columns")
    if any(each.dtype.kind not in "iufc" for each in series):
        raise ValueError("it holds arrays of something other than numbers; save numbers only")
    if columns is None:
        longest = [n for n, each in enumerate(series) if len(each) == max(map(len, series))]
        longest = longest if len(longest) > 1 else list(range(len(series)))
        shown = [names[n] for n in longest]
        chosen = _suggested(longest, shown, [series[n].real.astype(float) for n in longest])
        if len(series) > 2:
            raise ValueError(f"found {len(series)} columns, and {_choice(longest, shown, chosen)}")
        if "[" in names[0]:
            chosen = [0, 1]
    else:
        for column in columns:
            if column not in names and column not in range(len(names)):
                raise unknown("column", column, [f"{name} ({n})" for n, name in enumerate(names)])
        chosen = [names.index(each) if isinstance(each, str) else int(each) for each in columns]
        _require_two(chosen, columns)
    times, values = (series[n] for n in chosen)
    if len(times) != len(values):
        raise ValueError(
            f"it has {len(times)} times and {len(values)} values; choose other columns"
        )
    table = np.stack([times, values], axis=1)
    if table.imag.any() or not np.isfinite(table).all():
        raise ValueError("it holds complex numbers, NaN or infinity; samples must be real")
    return table.real.astype(float)


# A sweep asks for the same file at every point.
@functools.lru_cache(maxsize=2)
def _from_text(text: str, columns: Columns, decimal: str | None) -> NDArray[Any]:
    rows, delimiter = split_rows(text, decimal)
    rows, clocked = plain_table(rows, text, decimal)
    rows = _without_index(rows) if columns is None else rows
    headings = _headings(rows, text, delimiter)
    if columns is None:
        numeric = _beside_text(rows)
        body = data_rows(rows, numeric)
        chosen = numeric or filled_columns(body)
        if len(chosen) != 2:
            raise _not_two(body, chosen, headings, decimal, delimiter)
        above = [cells for cells in headings[:2] if len(cells) > chosen[1]]
        timed = [[bool(_TIME.match(cells[column])) for column in chosen] for cells in above]
        if [False, True] in timed and [True, False] not in timed and not clocked:
            chosen.reverse()
    else:
        chosen = [_position(column, headings) for column in columns]
        _require_two(chosen, columns)
        if clocked and chosen[0]:
            raise ValueError(
                f"column {columns[0]!r} is a channel; the times follow from the header and count "
                f"as column 0, as in columns={[0, chosen[1] or chosen[0]]}"
            )
        start = _first_line(rows)
        # Above a heading, a scope's settings can be numbers in just the chosen columns.
        body = data_rows([row for row in rows if row[0] >= _last_heading(rows, start)], chosen)
    table = cell_values(body, chosen, decimal, delimiter)
    if table.dtype.kind == "c":
        line = body[int(np.argmax(table.imag.any(axis=1)))][0]
        raise ValueError(f"line {line} holds a complex number; samples must be real")
    return table


def _not_two(
    body: list[Row],
    found: list[int],
    headings: list[list[str]],
    decimal: str | None,
    delimiter: str | None,
) -> ValueError:
    """The error for a table of more or fewer than two columns, with a choice that can be read."""
    what = f"found {len(found)} column(s) of numbers from line {body[0][0]} on, and "
    if len(found) < 2:
        return ValueError(f"{what}a waveform needs two; add the times, as a first column")
    usable, series, fault = [], [], ""
    for column in found:
        try:
            series.append(cell_values(body, [column], decimal, delimiter)[:, 0].real)
            usable.append(column)
        except ValueError as error:
            fault = fault or str(error)
    commas = delimiter == "," and not any("." in cell for _, cells in body for cell in cells)
    marks = ", or save it with semicolons if its commas are decimal marks" if commas else ""
    if len(usable) < 2:
        return ValueError(f"{what}a waveform needs two; {fault}{marks}")
    fitting = [[row[n] for n in usable] for row in headings[:2] if len(row) > usable[-1]]
    # Under the names there is often a row of units, which repeat.
    names = max(fitting[::-1], key=lambda row: len(set(row)), default=[""] * len(usable))
    return ValueError(what + _choice(usable, names, _suggested(usable, names, series)) + marks)


def _numeric(cells: list[str]) -> set[int]:
    return {column for column, cell in enumerate(cells) if looks_numeric(cell)}


def _first_line(rows: list[Row]) -> int:
    """The first line that has numbers wherever the table's end has them."""
    end = rows[-min(20, max(1, len(rows) // 2)) :]
    like = max((_numeric(cells) for _, cells in end), key=len, default=set())
    return next((line for line, cells in rows if like <= _numeric(cells)), 1)


def _last_heading(rows: list[Row], start: int) -> int:
    """The last line above `start` that has several words and no number, or 0."""
    above = [row for row in rows[:start] if row[0] < start]
    return max((n for n, cells in above if len(cells) > 1 and not _numeric(cells)), default=0)


def _headings(rows: list[Row], text: str, delimiter: str | None) -> list[list[str]]:
    """The lines above the data, nearest first. A comment counts: numpy.savetxt writes one."""
    start = _first_line(rows)
    known = {line: cells for line, cells in rows[:start] if line <= start}
    found = []
    for line, content in enumerate(plain(text).split("\n", start)[: start - 1], 1):
        if line in known:
            found.append(known[line])
        elif content.lstrip().startswith(tuple("#%!")) and content.strip("#%! \t"):
            found.append(split_line(content.lstrip("#%! "), delimiter))
    if delimiter is None:  # a heading with blanks in it does not line up with the data
        found = [cells for cells in found if len(cells) == len(known.get(start, ()))]
    return found[::-1]


def _without_index(rows: list[Row]) -> list[Row]:
    """pandas numbers the rows in a first column that has no heading."""
    at = next((n for n, (_, cells) in enumerate(rows[:20]) if len(cells) > 2), len(rows))
    if len(rows) < at + 3 or (heading := rows[at][1])[0] or not all(heading[1:]):
        return rows
    if not counts_up([cells[0] for _, cells in rows[at + 1 :]]):
        return rows
    names = ["" if looks_numeric(cell) else cell for cell in heading]
    return [(rows[at][0], names), *((line, ["", *cells[1:]]) for line, cells in rows[at + 1 :])]


def _beside_text(rows: list[Row]) -> list[int] | None:
    """The columns of numbers, if the table also has columns of notes with no number in them."""
    sample = [cells for _, cells in rows[len(rows) // 2 :: max(1, len(rows) // 2000)]]
    start = _first_line(rows)
    if len(rows) < 2000:  # in a short table, the settings reach past the middle
        sample = [cells for line, cells in rows[len(rows) // 2 :] if line >= start]
    sample = [cells for cells in sample if len(_numeric(cells)) > 1]
    numeric = set().union(*map(_numeric, sample))
    filled = {n for cells in sample for n, cell in enumerate(cells) if cell}
    return sorted(numeric) if filled - numeric else None


def _position(column: int | str, headings: list[list[str]]) -> int:
    """The position of a column, from its heading."""
    if not isinstance(column, str):
        return int(column)
    for cells in headings:
        found = [count for count, cell in enumerate(cells) if cell == column.strip()]
        found = found or [n for n, cell in enumerate(cells) if cell.lower() == column.lower()]
        if len(found) > 1:
            raise ValueError(f"columns {found} are all headed {column!r}; choose by position")
        if found:
            return found[0]
    names = list(dict.fromkeys(cell for cells in headings[:2] for cell in cells if cell))
    cure = "Columns can also be chosen by position, counted from 0"
    if UNDECODED in "".join(names):
        cure = 'The file is in a legacy code page: name it, as in encoding="cp1252"'
    raise ValueError(f"{unknown('column', column, names)}. {cure}")
