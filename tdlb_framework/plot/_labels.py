"""Names and units, typeset for Matplotlib. What a user wrote stays text."""

import re
from typing import Any

import xarray as xr
from matplotlib.mathtext import MathTextParser

# How the names of the built-in observables and their axes read on a figure.
_NAMES = {
    "admittance": "admittance $Y$",
    "bias": "bias $V$",
    "charge": "charge $N$",
    "conductance": "conductance $G$",
    "current": "current $I$",
    "dc_current": "DC current $I$",
    "density": "density $n$",
    "density_matrix": r"density matrix $\rho$",
    "energy": "energy",
    "fano": "Fano factor",
    "greater": "$G^>$",
    "harmonic": "harmonic $n$",
    "harmonics": "harmonics $I_n$",
    "ldos": "local density of states",
    "lesser": "$G^<$",
    "noise": "noise $S$",
    "spectrum": r"spectrum $I(\omega)$",
    "time": "time $t$",
    "transmission": "transmission $T$",
}
_GREEK = "alpha beta gamma Gamma delta Delta epsilon theta lambda mu tau phi Phi omega Omega"
_SYMBOLS = {name: rf"$\{name}$" for name in _GREEK.split()}
_SYMBOLS |= {"time": "$t$", "t1": "$t_1$", "t2": "$t_2$"}
# Constants and the Hamiltonian's unit are set in italics, and the units of the SI upright.
_CONSTANTS = {"hbar": r"\hbar", "ħ": r"\hbar", "E": "E", "e": "e", "h": "h", "k_B": r"k_\mathrm{B}"}
_UNIT_TOKEN = re.compile(r" ?(?:\^|\*\*) ?(-?[\d.]+)|(k_B|[^\W\d_]+)|( ?\* ?| ?/ ?|[\d(). -])")
_MICRO = re.compile(r"^[uμ](?=(A|V|S|W|s|m|eV|K|F)$)")


def literal(text: object) -> str:
    """Text that Matplotlib will not take for mathematics."""
    return str(text).replace("$", r"\$")


def unit(data: xr.DataArray) -> str:
    """The units attribute, such as "E^2/hbar" or "uA", typeset. A pure number has none."""
    text = str(data.attrs.get("units") or "1").strip()
    if text in ("1", "dimensionless"):
        return ""
    if _UNIT_TOKEN.sub("", text):
        return literal(text)
    pieces = []
    for power, word, other in _UNIT_TOKEN.findall(text):
        if power:
            pieces.append(f"$^{{{power}}}$")
        elif word in _CONSTANTS:
            pieces.append(f"${{{_CONSTANTS[word]}}}$")
        else:
            pieces.append(_MICRO.sub("µ", word) or other.strip().replace("*", " ") or " ")
    return "".join(pieces).replace("$/$", "/").replace("$$", "")


def title_of(data: xr.DataArray, default: str = "") -> str:
    """The name of a quantity. A `long_name` may hold mathematics, as it may for xarray."""
    if text := str(data.attrs.get("long_name") or ""):
        try:
            MathTextParser("path").parse(text)
        except ValueError:
            return literal(text)
        return text
    name = str(data.name or default)
    return _NAMES.get(name) or _SYMBOLS.get(name) or literal(name.replace("_", " "))


def label(data: xr.DataArray, default: str = "") -> str:
    """The name of a quantity, with its units."""
    name, units = title_of(data, default), unit(data)
    return f"{name} ({units})".strip() if units else name


def number(value: float, digits: int = 4) -> str:
    """With a true minus sign, and a power of ten in place of "e-05"."""
    mantissa, _, exponent = f"{value:.{digits}g}".partition("e")
    if not exponent:
        return mantissa.replace("-", "−")
    return rf"${mantissa}\times10^{{{int(exponent)}}}$"


def setting(coordinate: xr.DataArray) -> str:
    """A coordinate at one value, as in "V = 0.5 eV"."""
    name = str(coordinate.name)
    value: Any = coordinate.item()
    if name == "part" and value in ("real", "imag"):
        return {"real": "real part", "imag": "imaginary part"}[value]
    shown = number(value) if isinstance(value, float) else literal(value)
    return f"{_SYMBOLS.get(name) or literal(name)} = {shown} {unit(coordinate)}".rstrip()
