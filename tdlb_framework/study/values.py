"""Reads the values in a study file: numbers, quantities, text, ranges, matrices and paths."""

import operator
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..checks.inputs import unknown
from ..files.access import readable
from ..files.matrices import read_matrix
from ..model.units import Units, rounded
from . import expressions
from .arrays import from_rows, spaced
from .dimensions import TIME, Dimension, common, dimension_of, require_role
from .formula import Formula
from .quantities import in_natural_units, shown_as
from .schema import MatrixFile, Range, StudyError, Table, check
from .swept import Swept, apply, depends_on, listed, resolve, table

MAX_NESTING = 20


@dataclass
class Given:
    """A value, what it stands for (one of `dimensions.ROLES`), and the dimensions written in it."""

    key: str
    role: str | None
    value: Any = None
    dimensions: list[Dimension] = field(default_factory=list)


class Reader:
    """Turns what TOML holds into values, given the study's parameters and its folder.

    A quantity becomes a plain number in the Hamiltonian's units. Only `axes` keeps the swept
    values as the result shows them, in `axis_units`.
    """

    def __init__(self, folder: Path, parameters: Table, sweep: Table, units: Units | None) -> None:
        self.folder, self.units = folder, units
        self.axes: dict[str, Any] = {}
        self.axis_units: dict[str, str] = {}
        self.given: list[Given] = []
        self._reading = Given("", None)
        self._dimensions: dict[str, Dimension] = {}
        self._raw = {name: ("parameters", raw) for name, raw in parameters.items()}
        self._raw |= {name: ("sweep", raw) for name, raw in sweep.items()}
        self._values: dict[str, Any] = {}
        self._texts: set[str] = set()
        self._open: list[str] = []
        for name, (section, _) in self._raw.items():
            if not name.isidentifier() or name in expressions.CONSTANTS:
                raise StudyError(
                    f"{section}.{name}: a name is letters, digits and _, and is not pi or inf; "
                    "rename it"
                )
            self._parameter(name)
        self.axes = {name: self.axes[name] for name in sweep}

    def quantity(
        self, role: str | None, read: Callable[[Any, str], Any], raw: Any, key: str
    ) -> Any:
        """Call `read`, one of the methods below, for a value whose units must fit `role`."""
        outer, self._reading = self._reading, Given(key, role)
        try:
            self._reading.value = read(raw, key)
            self.given.append(self._reading)
        finally:
            self._reading = outer
        return self.given[-1].value

    def _parameter(self, name: str) -> Any:
        if name in self._values:
            return self._values[name]
        section, raw = self._raw[name]
        key = f"{section}.{name}"
        if name in self._open:
            circle = " → ".join([*self._open[self._open.index(name) :], name])
            raise StudyError(f"{key}: it is defined by itself ({circle}); give one a number")
        if len(self._open) > expressions.MAX_DEPTH:
            raise StudyError(
                f"{key}: parameters refer to each other past the limit of "
                f"{expressions.MAX_DEPTH} levels; shorten the chain"
            )
        self._open.append(name)
        if section == "sweep":
            self.axes[name] = values = self.quantity(None, self._axis, raw, key)
            value, is_text = Swept(name, frozenset([name]), None), isinstance(values[0], str)
            dimension = apply(key, common, self.given[-1].dimensions)
            if self.units and (shown := shown_as(dimension, self.units)):
                self.axis_units[name], size = shown
                self.axes[name] = rounded(np.divide(values, size))
                value = apply(key, operator.mul, value, size)
        else:
            value = self.quantity(None, self.any, {"text": raw} if raw == name else raw, key)
            is_text = isinstance(value, str) or (isinstance(raw, str) and raw in self._texts)
            dimension = common(self.given[-1].dimensions, strict=False)
        self._dimensions[name] = dimension.named()
        self._open.pop()
        self._texts |= {name} if is_text else set()
        self._values[name] = value
        return value

    def _axis(self, raw: Any, key: str) -> Any:
        if not isinstance(raw, list | dict) or not raw:
            raise StudyError(
                f"{key}: give a list of values, or {{ start = ..., stop = ..., num = ... }}"
            )
        if isinstance(raw, dict):
            values = self._range(raw, key, swept=True)
        elif all(isinstance(each, str) and not self._is_arithmetic(each) for each in raw):
            values = raw
        else:
            values = apply(key, listed, *(self.number(each, key) for each in raw))
        if isinstance(values, Swept):
            raise StudyError(
                f"{key}: its values depend on the swept {', '.join(sorted(values.names))}; "
                "sweep a ratio, and define this in [parameters]"
            )
        if isinstance(values, list) and any(isinstance(each, complex) for each in values):
            raise StudyError(f"{key}: swept values must be real; sweep a magnitude or a phase")
        return values

    def _parse(self, text: str) -> expressions.Expression:
        return expressions.parse(text, {*self._raw, "t"} if self.units else None)

    def is_formula(self, raw: Any) -> bool:
        """Whether it is arithmetic in the time t. A parameter of that name takes precedence."""
        if not isinstance(raw, str) or "t" in self._raw:
            return False
        try:
            return "t" in self._parse(raw).names
        except ValueError:
            return False

    def _is_arithmetic(self, text: str) -> bool:
        """Whether it can be computed, or was plainly meant to be."""
        try:
            names = set(self._parse(text).names)
        except ValueError:
            unit = r"[^\W\d]*\s*" if self.units else ""
            return bool(re.fullmatch(rf"\s*[-+]?\d+,\d+\s*{unit}", text) or "*" in text)
        if text.isidentifier() and text not in expressions.CONSTANTS:
            return text in self._raw
        return names <= self._raw.keys() or bool(names & self._raw.keys()) or "*" in text

    def number(self, raw: Any, key: str) -> Any:
        """A number, or arithmetic. For a bias, that may be a formula in the time t."""
        if isinstance(raw, int | float) and not isinstance(raw, bool) and raw == raw:
            return raw
        if not isinstance(raw, str):
            raise StudyError(f"{key}: give a number or arithmetic in quotes, not {raw!r:.60}")
        expression, role = apply(key, self._parse, raw), self._reading.role
        timed = role == "formula" and self.is_formula(raw)
        names = [name for name in expression.names if not (timed and name == "t")]
        values = table(key, {name: self._operand(name, key) for name in names})
        dimension = apply(key, dimension_of, expression, {"t": TIME} | self._dimensions)
        apply(key, require_role, dimension, role, raw)
        self._reading.dimensions.append(dimension)
        if self.units:
            expression = in_natural_units(expression, self.units)
        return apply(key, partial(Formula, expression) if timed else expression, values)

    def _operand(self, name: str, key: str) -> Any:
        if name not in self._raw:
            error = unknown("parameter", name, [*self._raw, "pi"])
            time = "; t is the time only in a whole bias, gate or drive" if name == "t" else ""
            raise StudyError(f"{key}: {error}. Define it in [parameters] or [sweep]{time}")
        value = self._parameter(name)
        if name in self._texts and self._reading.role:
            raise StudyError(f"{key}: {name} is the text {self._raw[name][1]!r:.60}, not a number")
        return value

    def text(self, raw: Any, key: str) -> Any:
        """As written, unless it names a parameter that holds text."""
        if isinstance(raw, list):
            return apply(key, listed, *(self.text(each, key) for each in raw))
        if isinstance(raw, str) and raw in self._raw:
            value = self._parameter(raw)
            return value if raw in self._texts else raw
        return raw

    def path(self, raw: Any, key: str) -> Any:
        """A file, relative to the study. Each file it may name is looked at now."""
        if not isinstance(raw, str):
            raise StudyError(f"{key}: give the name of a file in quotes, not {raw!r:.60}")
        locate = partial(_locate, self.folder)
        path = apply(key, locate, self.text(raw, key))
        for name in depends_on(path):
            for value in self.axes[name]:
                resolve(path, {name: value})
        return path

    def is_file_name(self, raw: Any) -> bool:
        """Whether this names a file, in a place where a matrix may stand."""
        return isinstance(raw, str) and (raw in self._texts or not self._is_arithmetic(raw))

    def matrix(self, raw: Any, key: str) -> Any:
        """From a file, from nested lists, or one number."""
        if self.is_file_name(raw):
            raw = {"file": raw}
        if not isinstance(raw, dict):
            return apply(key, from_rows, self.nested(raw, key))
        source = check(MatrixFile, raw, key)
        path, entry = self.path(source.file, key), self.text(source.key, key)
        matrix = apply(key, read_matrix, path, entry, source.encoding, source.decimal)
        if source.scale is None:
            return matrix
        return apply(key, operator.mul, matrix, self.number(source.scale, f"{key}.scale"))

    def numbers(self, raw: Any, key: str) -> Any:
        """A range, a list of numbers, or one number."""
        return self._range(raw, key) if isinstance(raw, dict) else self.nested(raw, key)

    def nested(self, raw: Any, key: str, depth: int = 0) -> Any:
        """A number, or lists of numbers."""
        if not isinstance(raw, list):
            return self.number(raw, key)
        _require_shallow(depth, key)
        return apply(key, listed, *(self.nested(each, key, depth + 1) for each in raw))

    def any(self, raw: Any, key: str, depth: int = 0) -> Any:
        """A value whose kind nothing states. Text is arithmetic if it reads as arithmetic."""
        _require_shallow(depth, key)
        if isinstance(raw, str):
            return self.number(raw, key) if self._is_arithmetic(raw) else raw
        if isinstance(raw, list):
            return apply(key, listed, *(self.any(each, key, depth + 1) for each in raw))
        if not isinstance(raw, dict):
            return raw
        if raw.keys() == {"text"}:
            return raw["text"]
        if "file" in raw:
            return self.matrix(raw, key)
        if raw.keys() & {"start", "stop", "num"}:
            return self._range(raw, key)
        return table(key, {n: self.any(each, f"{key}.{n}", depth + 1) for n, each in raw.items()})

    def _range(self, raw: Table, key: str, swept: bool = False) -> Any:
        span = check(Range, raw, key)
        if (span.num is None) == (span.step is None) or (span.log and span.num is None):
            raise StudyError(f"{key}: give either num or step; log = true goes with num")
        start, stop = self.number(span.start, f"{key}.start"), self.number(span.stop, f"{key}.stop")
        num = step = None
        if span.num is None:
            step = self.number(span.step, f"{key}.step")
        else:
            num = self.quantity("number", self.number, span.num, f"{key}.num")
        return apply(key, spaced, start, stop, num, step, span.log, span.endpoint, swept)


def _locate(folder: Path, name: str) -> str:
    return str(readable(folder / Path(name).expanduser()))


def _require_shallow(depth: int, key: str) -> None:
    if depth > MAX_NESTING:
        raise StudyError(f"{key}: it is nested past the limit of {MAX_NESTING} levels; flatten it")
