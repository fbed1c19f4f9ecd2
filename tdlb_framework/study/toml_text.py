"""The text of a study file: TOML, and the numbers that people type into it."""

import re
import tomllib
from typing import Any

from ..files.access import UNDECODED
from ..files.numerals import may_be_thousands, plain

MAX_STUDY_BYTES = 16 * 2**20

_QUOTED = r'"""[\s\S]*?"""|\'\'\'[\s\S]*?\'\'\'|"(?:[^"\\\n]|\\.)*"|\'[^\'\n]*\'|#.*'
_DECIMAL_COMMA = re.compile(
    r"(?<==)[ \t]*([+-]?\d+,\d+(?:[eEdD][+-]?\d+)?)(?=[ \t]*(?:$|[,}]))", re.M
)
_FORTRAN = re.compile(r"(?<![\w.])(\d+)\.?(\d*)[dD]([+-]?\d+)(?![\w.]|[ \t]*=)")
# Valid TOML, but [0,5, 1,5] is far more likely two numbers than four.
_PAIRS = re.compile(r"\[\s*[+-]?\d+,\d+(?:,\s+[+-]?\d+(?:,\d+)?)+\s*\]")


def parse_toml(text: str) -> dict[str, Any]:
    """Decimal commas and Fortran exponents are accepted where they can mean only one thing."""
    pieces = re.split(f"({_QUOTED})", text)
    line = 1
    for count, piece in enumerate(pieces):
        if UNDECODED in piece and not piece.startswith("#"):
            at = line + piece.count("\n", 0, piece.index(UNDECODED))
            raise ValueError(
                f"line {at} has a character in a legacy code page, and the file does not say "
                "which page; save the file as UTF-8"
            )
        if count % 2 == 0:
            pieces[count] = _standard_numbers(plain(piece), line)
        line += piece.count("\n")
    try:
        return tomllib.loads("".join(pieces))
    except RecursionError:
        raise ValueError("its lists or tables are nested too deeply; flatten them") from None
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        shown = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        quoted = f" in {shown!r:.80}" if shown else ""
        raise ValueError(f"not valid TOML: {error}{quoted}; {_cure(shown, error)}") from None


def _standard_numbers(piece: str, line: int) -> str:
    def where(match: re.Match[str]) -> int:
        return line + piece.count("\n", 0, match.start())

    def point(match: re.Match[str]) -> str:
        if may_be_thousands(match[1]):
            raise ValueError(
                f"line {where(match)}: {match[1]!r} is ambiguous, as the comma may be a decimal "
                "mark or may group thousands; write decimals with a point"
            )
        return " " + match[1].replace(",", ".")

    if match := _PAIRS.search(piece):
        raise ValueError(
            f"line {where(match)}: {match[0]!r:.60} is ambiguous, as some commas look like decimal "
            "marks; write decimals with a point, and a blank after each comma"
        )
    piece = _DECIMAL_COMMA.sub(point, piece)
    return _FORTRAN.sub(lambda match: f"{match[1]}.{match[2] or 0}e{match[3]}", piece)


def _cure(line: str, error: Exception) -> str:
    if re.search("[“”„‘’]", line):
        return "use straight quotes"
    if "\\" in line:
        return "write paths with / and not \\"
    if re.search("twice|overwrite", str(error)):
        return "give each key and table once"
    if ";" in line or re.search(r"\d,\d", line):
        return "write decimals with a point, part values with commas, and start comments with #"
    if "=" in line:
        return 'put text and arithmetic in quotes, as in "2 * pi", and write .5 as 0.5'
    return "each line is key = value, a [table], or a comment that starts with #"
