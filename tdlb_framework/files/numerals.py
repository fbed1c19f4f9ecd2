"""Numbers as people, spreadsheets and Fortran write them."""

import re
from collections.abc import Iterable

# Numbers with these marks are found by `looks_numeric`; `number` decides what they mean.
_REAL = r"(?:\d+(?:[.,]\d+)*\.?|[.,]\d+)(?:[edq][+-]?\d+)?"
_NUMERIC = re.compile(
    rf"[+-]?(?:{_REAL}|nan|inf|infinity|\d*\.\d+[+-]\d{{3}})"
    rf"|\(?(?:[+-]?{_REAL} ?(?=[+-]))?(?:[+-] ?)?{_REAL}[ij]\)?",
    re.IGNORECASE,
)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
# Fortran drops the letter from an exponent of three digits.
_BARE_EXPONENT = re.compile(r"(?<=\d)(?=[+-]\d{3}$)")
_LETTERS = str.maketrans("dDqQiI", "eeeejj", " ")
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u200b": None})


def plain(text: str) -> str:
    """Text with typographic minus signs and spaces replaced by those of ASCII."""
    return text if text.isascii() else text.translate(_TYPOGRAPHY)


def looks_numeric(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return _NUMERIC.fullmatch(cell) is not None


def may_be_thousands(cell: str) -> bool:
    """Whether the mark in the cell could group thousands, as in 1,234."""
    return _THOUSANDS.fullmatch(cell) is not None


def decimal_mark(cells: Iterable[tuple[int, str]], point_is_usual: bool) -> str:
    """The decimal mark that (line, cell) pairs use. Raises ValueError if they leave it open."""
    proof: dict[str, tuple[int, str]] = {}
    doubt: dict[str, tuple[int, str]] = {}
    for line, cell in cells:
        if (at := max(cell.rfind("."), cell.rfind(","))) >= 0 and cell[at] not in proof:
            (doubt if may_be_thousands(cell) else proof).setdefault(cell[at], (line, cell))
    marks = doubt | proof
    if len(marks) == 2:
        (first, one), (second, other) = sorted(marks.values())
        raise ValueError(
            f"line {first} has {one!r} and line {second} has {other!r}, so the decimal mark is "
            'unclear; use one mark throughout, or give decimal="." or decimal=","'
        )
    for mark, (line, cell) in marks.items():
        if not proof and not (mark == "." and point_is_usual):
            raise ValueError(
                f"line {line}: {cell!r} is ambiguous, as {mark!r} may be a decimal mark or may "
                'group thousands; give decimal="." or decimal=","'
            )
        return mark
    return "."


def number(cell: str, decimal: str) -> float | complex:
    """The value of a cell that looks numeric. Raises ValueError if it does not fit the mark."""
    other = "," if decimal == "." else "."
    if other in cell:
        if not _GROUPED[decimal].fullmatch(cell):
            raise ValueError(cell)
        cell = cell.replace(other, "")
    cell = cell.replace(",", ".")
    try:
        return float(cell)
    except ValueError:
        cell = cell.translate(_LETTERS)
        return complex(cell) if "j" in cell.lower() else float(_BARE_EXPONENT.sub("e", cell))
