"""Arithmetic in named parameters. The text is parsed here; Python never sees it as code."""

import cmath
import math
import operator
import re
from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass
from typing import Any

from ..checks.inputs import unknown
from ..files.numerals import plain

MAX_DEPTH = 100
MAX_LENGTH = 10_000


def _either(name: str) -> Callable[[Any], Any]:
    """The real function for a real argument, so that sqrt(-1) is an error and not 1j."""
    return lambda x: getattr(cmath if isinstance(x, complex) else math, name)(x)


def _power(base: Any, exponent: Any) -> Any:
    if isinstance(base, complex) or isinstance(exponent, complex):
        return complex(base) ** exponent
    value = math.pow(base, exponent)
    whole = isinstance(base, int) and isinstance(exponent, int) and exponent >= 0
    return base**exponent if whole and abs(value) < 2**53 else value


CONSTANTS = {"pi": math.pi, "π": math.pi, "inf": math.inf}
_ELEMENTARY = "sin cos tan asin acos atan sinh cosh tanh exp log log10 sqrt"
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _either(name) for name in _ELEMENTARY.split()},
    **{"abs": abs, "round": round, "floor": math.floor, "ceil": math.ceil, "min": min, "max": max},
}
_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv,
    "//": operator.floordiv, "%": operator.mod, "**": _power, "^": _power, "negate": operator.neg,
}  # fmt: skip
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?j?)"
    r"|(?P<name>°\w*|[^\W\d]\w*)|(?P<mark>\*\*|//|\S))"
)


class NotArithmetic(ValueError):
    """The text does not follow the grammar."""


@dataclass(frozen=True)
class Expression:
    """`steps` is in postfix order: ("number", value), ("name", name), ("unit", word) or
    (operation, arity). Units are replaced by numbers before it is called.
    """

    text: str
    steps: tuple[tuple[str, Any], ...]

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(value for kind, value in self.steps if kind == "name"))

    def __call__(self, values: Mapping[str, Any]) -> Any:
        stack: list[Any] = []
        for kind, value in self.steps:
            if kind in ("number", "name"):
                stack.append(values[value] if kind == "name" else value)
                continue
            arguments = stack[-value:]
            if words := [each for each in arguments if not isinstance(each, int | float | complex)]:
                raise ValueError(f"{self.text!r} does arithmetic on {words[0]!r}, not a number")
            try:
                result = (_OPERATORS.get(kind) or FUNCTIONS[kind])(*arguments)
                if isinstance(result, int) and abs(result) >= 2**63:
                    result = float(result)
            except (ArithmeticError, ValueError, TypeError) as error:
                raise ValueError(f"{self.text!r:.80} has no value: {error}") from None
            stack[-value:] = [result]
        if stack[0] != stack[0]:
            raise ValueError(f"{self.text!r:.80} has no value: it is NaN")
        return stack[0]


def parse(text: str, names: Container[str] | None = None) -> Expression:
    """Numbers, names, + - * / // % ** ^, parentheses and `FUNCTIONS`, bound as in Python.

    Given the `names` of the parameters, a word straight after a number is its unit. So is a
    word that divides that unit, as in 2 rad/fs, unless it is one of the names.
    """
    if len(text) > MAX_LENGTH:
        raise ValueError(
            f"the expression has {len(text):,} characters and the limit is {MAX_LENGTH:,}; "
            "name parts of it in [parameters]"
        )
    parser = _Parser(text, names)
    parser.sum(0)
    if parser.tokens:
        raise parser.unexpected()
    return Expression(text, tuple(parser.steps))


class _Parser:
    def __init__(self, text: str, names: Container[str] | None) -> None:
        self.text, self.names = text, names
        found = _TOKEN.finditer(plain(text).strip())
        self.tokens = [(str(token.lastgroup), token[0].strip()) for token in found][::-1]
        self.steps: list[tuple[str, Any]] = []

    def take(self, *marks: str) -> str | None:
        return self.tokens.pop()[1] if self.tokens and self.tokens[-1][1] in marks else None

    def unexpected(self) -> NotArithmetic:
        if not self.tokens:
            cause = "it ends too soon; check its parentheses and operators"
        elif self.tokens[-1][1] == ",":
            cause = "unexpected ','; write decimals with a point"
        elif self.tokens[-1][0] != "mark" or self.tokens[-1][1] == "(":
            cause = f"unexpected {self.tokens[-1][1]!r}; write products with *"
        else:
            cause = f"unexpected {self.tokens[-1][1]!r}; use numbers, parameters and + - * / **"
        return NotArithmetic(f"{self.text!r:.80} is not arithmetic: {cause}")

    def sum(self, depth: int) -> None:
        self.product(depth)
        while mark := self.take("+", "-"):
            self.product(depth)
            self.steps.append((mark, 2))

    def product(self, depth: int) -> None:
        self.factor(depth)
        while mark := self.take("*", "/", "//", "%"):
            self.factor(depth)
            self.steps.append((mark, 2))

    def factor(self, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise ValueError(
                f"the expression is nested past the limit of {MAX_DEPTH} levels; name parts of "
                "it in [parameters]"
            )
        if sign := self.take("+", "-"):
            self.factor(depth + 1)
            self.steps += [("negate", 1)] if sign == "-" else []
            return
        self.atom(depth)
        if mark := self.take("**", "^"):
            self.factor(depth + 1)
            self.steps.append((mark, 2))

    def atom(self, depth: int) -> None:
        if self.take("("):
            self.sum(depth + 1)
            return self.close()
        if not self.tokens or self.tokens[-1][0] == "mark":
            raise self.unexpected()
        kind, word = self.tokens.pop()
        if kind == "number":
            word = word.lower().replace("d", "e")
            read = complex if "j" in word else int if word.isdigit() and len(word) < 19 else float
            self.steps.append(("number", read(word)))
            self.units()
        elif self.take("("):
            self.call(word, depth)
        else:
            self.steps.append(("number", CONSTANTS[word]) if word in CONSTANTS else ("name", word))

    def units(self) -> None:
        if self.names is None or not self.is_word(1):
            return
        self.steps += [("unit", self.tokens.pop()[1]), ("*", 2)]
        while self.is_word(2) and self.tokens[-2][1] not in self.names and self.take("/"):
            self.steps += [("unit", self.tokens.pop()[1]), ("/", 2)]

    def is_word(self, ahead: int) -> bool:
        """Whether that token is a name, and neither a constant nor a function being called."""
        if len(self.tokens) < ahead:
            return False
        kind, word = self.tokens[-ahead]
        called = len(self.tokens) > ahead and self.tokens[-ahead - 1][1] == "("
        return kind == "name" and word not in CONSTANTS and not called

    def call(self, name: str, depth: int) -> None:
        if name not in FUNCTIONS:
            raise NotArithmetic(f"{self.text!r:.80}: {unknown('function', name, FUNCTIONS)}")
        self.sum(depth + 1)
        count = 1
        while name in ("min", "max") and self.take(","):
            self.sum(depth + 1)
            count += 1
        self.close()
        self.steps.append((name, count))

    def close(self) -> None:
        if not self.take(")"):
            raise self.unexpected()
