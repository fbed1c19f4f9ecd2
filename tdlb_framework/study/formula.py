"""A waveform written as arithmetic in the time t."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..engine.signals.signal import common_period
from ..model.waveform import Waveform
from .expressions import Expression

_ON_ARRAYS: dict[str, Callable[..., Any]] = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "//": np.floor_divide,
    "%": np.mod, "**": np.float_power, "^": np.float_power, "negate": np.negative,
    "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan,
    "min": lambda *each: functools.reduce(np.minimum, each),
    "max": lambda *each: functools.reduce(np.maximum, each),
}  # fmt: skip
_PERIODS = {"sin": 2 * math.pi, "cos": 2 * math.pi, "tan": math.pi}


@dataclass(frozen=True)
class _Line:
    """offset + slope × t. Any other part of a formula is known by its period alone, or None."""

    offset: Any
    slope: Any = 0.0


class Formula(Waveform):
    """V(t), given the values of the other names in the expression.

    Attributes
    ----------
    period : read off the formula, if t enters only through sin, cos, tan and %
    centres : the zeros of its parts that are linear in t, where a narrow pulse would sit.
        The search for narrow features looks at every number that a waveform holds.
    """

    def __init__(self, expression: Expression, values: Mapping[str, Any]) -> None:
        for name, value in values.items():
            if not isinstance(value, int | float | complex):
                raise ValueError(f"{name} is {value!r:.60}; a formula in t needs numbers")
        self.expression, self.values = expression, dict(values)
        self.centres: list[float] = []
        whole = self._evaluate(_Line(0.0, 1.0), _Line, self._analyse)
        self.period = _period(whole)
        self.centres = sorted({centre for centre in self.centres if centre > 0})

    def __call__(self, t: ArrayLike) -> Any:
        return self._evaluate(np.asarray(t, float), _number, _compute)

    def __repr__(self) -> str:
        return repr(self.expression.text)

    def _evaluate(self, t: Any, constant: Callable[[Any], Any], operate: Callable[..., Any]) -> Any:
        stack: list[Any] = []
        for kind, value in self.expression.steps:
            if kind == "number":
                stack.append(constant(value))
            elif kind == "name":
                stack.append(t if value == "t" else constant(self.values[value]))
            else:
                stack[-value:] = [operate(kind, *stack[-value:])]
        return stack[0]

    def _analyse(self, kind: str, *parts: Any) -> Any:
        """The _Line that this operation gives, or else its period."""
        if all(isinstance(each, _Line) for each in parts):
            first, last = parts[0], parts[-1]
            offset = _compute(kind, *(_number(each.offset) for each in parts))
            slope = None
            if not any(each.slope for each in parts):
                if not np.isfinite(offset) and all(np.isfinite(each.offset) for each in parts):
                    raise ValueError(f"{self!r:.80} has no value: {kind} gives {offset} in it")
                return _Line(offset)
            if kind in ("+", "-", "negate"):
                slope = _compute(kind, *(each.slope for each in parts))
            elif kind in ("*", "/") and not last.slope:
                slope = _compute(kind, first.slope, last.offset)
            elif kind == "*" and not first.slope:
                slope = first.offset * last.slope
            elif kind in _PERIODS and np.isreal(first.slope):
                return _PERIODS[kind] / float(abs(first.slope))
            elif kind == "exp" and not np.real(first.slope):
                return 2 * math.pi / float(abs(first.slope))
            elif kind == "%" and not last.slope:
                return float(abs(last.offset / first.slope))
            if slope is not None:
                if slope and offset:
                    self.centres.append(float(np.real(_compute("/", -offset, slope))))
                return _Line(offset, slope)
        return common_period(map(_period, parts))


def _period(part: Any) -> float | None:
    return (None if part.slope else 0.0) if isinstance(part, _Line) else part


def _number(value: Any) -> Any:
    """NumPy's whole numbers overflow in silence."""
    return float(value) if isinstance(value, int) else value


def _compute(kind: str, *operands: Any) -> Any:
    # An exp may overflow on the way to a finite value. What is left infinite is refused later.
    with np.errstate(all="ignore"):
        return (_ON_ARRAYS.get(kind) or getattr(np, kind))(*operands)
