"""The layouts of oscilloscopes' CSV files, brought to a plain table with a column of times."""

import re

from .cells import Row
from .numerals import looks_numeric, number

_HEADER_ROWS = 60  # the longest list of settings, Keysight's, has about 25
_STATED = re.compile(r"(t0|tInc) *= *(\S+?) *s?", re.IGNORECASE)
# Names of the first sample's time, and of the time between samples.
_START, _STEP = ("t0", "xorg"), ("tinc", "xinc")
_LEFT_OUT = re.compile(r"#\S|# +[-+.\d]")
_INDEX_HEADINGS = ("x", "sequence")


def plain_table(rows: list[Row], text: str, decimal: str | None) -> tuple[list[Row], bool]:
    """The rows, and whether their column 0 holds times computed from the header."""
    rows = _without_blank_ends(_without_side_settings(rows))
    clock, header = _clock(rows[:_HEADER_ROWS])
    if clock is None:
        return rows, False
    start, step = (number(cell, decimal or ("," if "," in cell else ".")).real for cell in clock)
    first = next((n for n in range(header, len(rows)) if looks_numeric(rows[n][1][0])), None)
    if first is None:
        return rows, False
    above, body = [row for row in rows[:first] if not row[1][0].endswith(":")], rows[first:]
    mark = decimal or ("," if any("," in cell for _, cells in body for cell in cells) else ".")
    leading = {line: number(row[0], mark).real for line, row in body if looks_numeric(row[0])}

    def time(count: float) -> str:
        return f"{start + count * step:.16e}".replace(".", mark)

    indexed = any(cells[0].lower() in _INDEX_HEADINGS for _, cells in above)
    if indexed and all(count.is_integer() for count in leading.values()):
        timed = [(n, [time(leading[n]), *row[1:]] if n in leading else row) for n, row in body]
        return above + timed, True
    if len(body[0][1]) > 1 and _follows(list(leading.values()), start, step):
        return above + body, False
    # A sample that is damaged, or commented out, still takes its turn.
    lines = {line for line, _ in body}
    lines |= {n for n, line in enumerate(text.split("\n"), 1) if _LEFT_OUT.match(line)}
    after = max((line for line, _ in rows[:first]), default=0)
    count_of = {line: count for count, line in enumerate(sorted(n for n in lines if n > after))}
    last = max(leading)
    timed = [(n, [time(count_of[n]) if n <= last else "", *row]) for n, row in body]
    return [(line, ["X", *cells]) for line, cells in above] + timed, True


def _follows(column: list[float], start: float, step: float) -> bool:
    """Whether a column holds the times that the header states, however coarsely rounded."""
    span = step * (len(column) - 1)
    return abs(column[0] - start) + abs(column[-1] - start - span) <= 0.1 * abs(span)


def _clock(rows: list[Row]) -> tuple[tuple[str, str] | None, int]:
    """The start and the increment that the header states, and the number of rows they take."""
    stated: dict[str, str] = {}
    for count, (_, cells) in enumerate(rows):
        names = [cell.lower().rstrip(": ") for cell in cells]
        if {"start", "increment"} <= set(names[1:]) and count + 1 < len(rows):
            # Rigol: the values are on the next line, under their names.
            below = dict(zip(names, rows[count + 1][1], strict=False))
            clock = below.get("start", ""), below.get("increment", "")
            if not all(map(looks_numeric, clock)):
                raise ValueError(
                    f"line {rows[count + 1][0]} should give the Start and the Increment of the "
                    "times; export the trace again"
                )
            return clock, count + 2
        # Rigol's "t0 = -2e-3", and Keysight's "XOrg:, -2e-3"
        stated |= {m[1].lower(): m[2] for m in map(_STATED.fullmatch, cells) if m}
        stated |= {names[0]: cells[1]} if len(cells) > 1 else {}
        for start, step in zip(_START, _STEP, strict=True):
            if looks_numeric(stated.get(start, "")) and looks_numeric(stated.get(step, "")):
                return (stated[start], stated[step]), count + 1
    return None, 0


def _without_side_settings(rows: list[Row]) -> list[Row]:
    """Tektronix lists its settings in three columns, to the left of each time and value."""
    for _, cells in rows[:_HEADER_ROWS]:
        starts = [n for n, cell in enumerate(cells[:-4]) if cell.lower() == "record length"]
        if starts and all(looks_numeric(cells[n + 3]) for n in starts):
            aside = {start + n for start in starts for n in range(3)}
            return [
                (line, ["" if n in aside else cell for n, cell in enumerate(cells)])
                for line, cells in rows
                if len(cells) > 3
            ]
    return rows


def _without_blank_ends(rows: list[Row]) -> list[Row]:
    """Keysight lists times at the edges of the screen at which a channel has no value."""
    at = next((n for n, row in enumerate(rows[:_HEADER_ROWS]) if row[1][0] == "x-axis"), None)
    if at is None:
        return rows
    width = len(rows[at][1])
    whole = [n for n in range(at + 2, len(rows)) if sum(map(bool, rows[n][1])) >= width]
    return rows[: at + 2] + rows[whole[0] : whole[-1] + 1] if whole else rows
