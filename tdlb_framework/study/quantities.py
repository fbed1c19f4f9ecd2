"""The units that may follow a number in a study file. Pint is loaded for the first of them."""

import math
import re
from functools import cache
from typing import Any

from ..model.units import Units, product_label
from .expressions import Expression, parse

# By Pint's name: the power of energy when ħ = e = k_B = 1, and the unit that results show.
# Pint knows hundreds more, and would take the slip "2 h" for two hours.
_KNOWN = {
    "electron_volt": (1, "eV"), "hartree": (1, "eV"), "rydberg": (1, "eV"), "joule": (1, "eV"),
    "volt": (1, "V"), "kelvin": (1, "K"), "hertz": (1, "THz"), "second": (-1, "fs"),
    "radian": (0, "rad"), "degree": (0, "deg"),
}  # fmt: skip
_ALIASES = {"°": "degree", "Ha": "hartree", "mHa": "millihartree"}
_LISTED = "eV, Ha, Ry, J, V, K, s, Hz, rad and deg, with prefixes as in meV, fs and THz"
_QUANTITY = re.compile(r"\d\s*(?:[mµμu]?e?V|m?K|[munpfaµμ]s|[kMGTP]?Hz|Ha|Ry|deg)\b")


@cache
def _pint() -> Any:
    import pint

    return pint.UnitRegistry()


@cache
def look_up(word: str) -> tuple[int, str, float]:
    """A unit's power of energy, the unit that results show it in, and its size in that one."""
    name = _ALIASES.get(word, word)
    for prefix, base, _ in _pint().parse_unit_name(name):
        if base in _KNOWN:
            power, shown = _KNOWN[base]
            return power, shown, float(_pint().Quantity(1.0, prefix + base).m_as(shown))
    raise ValueError(
        f"unknown unit {word!r}; the units are {_LISTED}. Write a product with a parameter with *"
    )


def _size(shown: str, units: Units) -> float:
    """One of the units that results show, in the units of the Hamiltonian."""
    return {
        "eV": 1 / units.eV, "V": 1 / units.eV, "K": 1 / units.K, "fs": 1 / units.fs,
        "THz": units.fs / 1000, "rad/fs": units.fs, "rad": 1.0, "deg": math.pi / 180,
    }[shown]  # fmt: skip


def in_natural_units(expression: Expression, units: Units) -> Expression:
    """The expression with each unit replaced by its size in the units of the Hamiltonian."""
    steps = []
    for kind, value in expression.steps:
        if kind == "unit":
            _, shown, size = look_up(value)
            kind, value = "number", size * _size(shown, units)
        steps.append((kind, value))
    return Expression(expression.text, tuple(steps))


def shown_as(dimension: Any, units: Units) -> tuple[str, float] | None:
    """The unit in which a result shows a swept quantity, and its size; None for a bare number."""
    power, unit = dimension.power, dimension.unit
    if unit is None or (power == 0 and unit not in ("rad", "deg")):
        return None
    if power == -1 and unit in ("fs", "THz"):
        unit = "fs"
    elif power == 1 and (unit == "fs" or (unit == "THz" and dimension.angular)):
        unit = "rad/fs"
    elif power not in (0, 1):
        return product_label(eV=power), units.eV**-power
    return unit, _size(unit, units)


def unit_of_energy(text: str) -> Units:
    """The units of a study in which a bare 1 is this energy."""
    expression = parse(f"1 {text}" if text.strip().isalpha() else text, ())
    words = [word for kind, word in expression.steps if kind == "unit"]
    if expression.names or len(words) != 1 or look_up(words[0])[1] not in ("eV", "V", "K"):
        raise ValueError(f'{text!r:.60} is not an energy; give one such as "2.7 eV"')
    return Units(in_natural_units(expression, Units())({}))


def hint_without_units(message: str) -> str:
    """What to add to an error that quotes a quantity, in a study that states no units."""
    if message.startswith("units") or not _QUANTITY.search(message):
        return ""
    return '. For quantities with units, start the study with units = { energy = "1 eV" }'
