"""Dimensional analysis of a study's arithmetic, as powers of energy with ħ = e = k_B = 1.

A bare number is in the Hamiltonian's units, and so fits anywhere. Only what is written with
units can be found wrong.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from .expressions import Expression
from .quantities import look_up

# What a value may stand for, and the power of energy that it then has.
ROLES = {
    "energy": 1, "bias": 1, "formula": 1, "temperature": 1, "frequency": 1,
    "time": -1, "beta": -1, "number": 0,
}  # fmt: skip
EXAMPLES = {
    "energy": "300 meV", "bias": "300 mV", "formula": "300 mV", "temperature": "77 K",
    "frequency": "2 * pi * 50 THz", "time": "20 fs", "beta": "1 / 77 K",
}  # fmt: skip
_SAME_DIMENSION = ("+", "-", "%", "min", "max", "negate", "abs")
_CIRCULAR = ("sin", "cos", "tan")


@dataclass(frozen=True)
class Dimension:
    """What is known of a value from the way it was written.

    Attributes
    ----------
    power : of energy; a time has −1
    unit : how results show the first unit in it, or None if it has none
    sure : False once it has a factor of unknown dimension, such as a bare parameter
    hertz, angular : whether it came from a unit of Hz, and whether from a factor π
    cycles_as_angle : whether it takes the sine of a number of cycles
    names, sine_of : the names in it, and those in the arguments of its sines and cosines
    """

    power: float = 0
    unit: str | None = None
    sure: bool = True
    hertz: bool = False
    angular: bool = False
    cycles_as_angle: bool = False
    names: frozenset[str] = frozenset()
    sine_of: frozenset[str] = frozenset()

    @property
    def stated(self) -> bool:
        """Whether units give it a dimension."""
        return self.unit is not None and self.power != 0

    @property
    def counts_cycles(self) -> bool:
        return self.hertz and not self.angular

    def named(self) -> "Dimension":
        """As a parameter. One without units may be an energy or a time."""
        sure = self.sure and self.unit is not None
        return replace(self, sure=sure, names=frozenset(), sine_of=frozenset())

    def __str__(self) -> str:
        if self.power == 1:
            kinds = {"V": "a voltage", "K": "a temperature", "eV": "an energy"}
            return kinds.get(str(self.unit), "a frequency")
        if self.power == -1 and self.unit in ("fs", "THz"):
            return "a time"
        return f"an energy to the power {self.power:g}"


TIME = Dimension(power=-1)


def dimension_of(expression: Expression, names: Mapping[str, Dimension]) -> Dimension:
    """Raises ValueError if it adds unlike quantities, or takes a function of one."""
    stack: list[Dimension] = []
    literal: float | None = None  # the value of the last step, if it is written out
    for kind, value in expression.steps:
        if kind == "number":
            multiple = abs(value) / math.pi
            result = Dimension(angular=min(abs(multiple - 1), abs(multiple - 2)) < 2e-3)
        elif kind == "unit":
            power, unit, _ = look_up(value)
            result = Dimension(power, unit, hertz=unit == "THz")
        elif kind == "name":
            result = replace(names[value], names=frozenset([value]))
        else:
            operands, stack = stack[-value:], stack[:-value]
            try:
                result = _inherit(_operation(kind, operands, literal), operands)
            except ValueError as error:
                raise ValueError(f"{expression.text!r:.80}: {error}") from None
        stack.append(result)
        if kind == "number" and not isinstance(value, complex):
            literal = value
        else:
            literal = -literal if kind == "negate" and literal is not None else None
    return stack[0]


def _operation(kind: str, operands: list[Dimension], literal: float | None) -> Dimension:
    first, last = operands[0], operands[-1]
    if kind in _SAME_DIMENSION:
        return common(operands)
    if kind in ("*", "/", "//"):
        units = [each.unit for each in sorted(operands, key=lambda each: not each.stated)]
        return Dimension(
            first.power + (last.power if kind == "*" else -last.power),
            units[0] or units[1],
            first.sure and last.sure,
            first.hertz or last.hertz,
            first.angular or last.angular,
        )
    if kind != "sqrt" and last.stated and last.sure:
        what = "an exponent" if kind in ("**", "^") else f"the argument of {kind}"
        raise ValueError(f"{what} is {last}; it must be a pure number, as t / 5 fs is")
    if kind in ("**", "^", "sqrt"):
        exponent = 0.5 if kind == "sqrt" else literal
        sure = first.sure and exponent is not None and (first.unit is not None or not first.power)
        return replace(first, power=first.power * (1 if exponent is None else exponent), sure=sure)
    if kind in _CIRCULAR:
        return Dimension(cycles_as_angle=last.counts_cycles, sine_of=last.names)
    return Dimension()


def _inherit(result: Dimension, operands: Sequence[Dimension]) -> Dimension:
    """The result, with what any part of it has done."""
    parts = [result, *operands]
    return replace(
        result,
        cycles_as_angle=any(each.cycles_as_angle for each in parts),
        names=frozenset().union(*(each.names for each in parts)),
        sine_of=frozenset().union(*(each.sine_of for each in parts)),
    )


def common(terms: Sequence[Dimension], strict: bool = True) -> Dimension:
    """The dimension of values that are added, or listed together."""
    if len(terms) <= 1:
        return terms[0] if terms else Dimension()
    ranked = sorted(terms, key=lambda each: (not each.stated, not each.sure, each.unit is None))
    first = replace(ranked[0], angular=any(each.angular for each in terms))
    for other in ranked[1:]:
        if other.stated and other.sure and other.power != first.power:
            if strict:
                raise ValueError(f"it mixes {first} with {other}; check its units")
            return Dimension(sure=False)
    if first.stated or all(each.power == 0 and each.sure for each in terms):
        return first
    return replace(first, power=0, sure=False)


def require_role(dimension: Dimension, role: str | None, text: str) -> None:
    """Refuse a quantity that cannot stand for `role`."""
    if role is None or not dimension.stated or not dimension.sure or dimension.power == ROLES[role]:
        return
    wanted = "a pure number" if role == "number" else f'a quantity such as "{EXAMPLES[role]}"'
    other = ', or write temperature = "77 K"' if role == "beta" else ""
    raise ValueError(f"{text!r:.80} is {dimension}; give {wanted}{other}")
