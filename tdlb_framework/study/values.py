"""Values in a study file. What no swept name affects is computed once, when the file is read."""

import inspect
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..checks.inputs import real_number, unknown
from ..checks.limits import require_memory
from ..files.access import readable
from ..files.matrices import read_matrix
from ..hooks.registry import Offer
from ..sweeps.grid import require_points
from . import expressions
from .schema import MatrixFile, Range, StudyError, Table, check

MAX_NESTING = 20
# These hold names, even where a parameter is spelt the same: a lead "L" is not a length L.
_TEXT_ARGUMENTS = {"lead", "leads", "columns", "encoding", "decimal"}
_MATRIX_ARGUMENTS = {"operator", "matrix"}


@dataclass(frozen=True)
class Swept:
    """A value that depends on the swept `names`: `function` of `arguments`, which may too."""

    key: str
    names: frozenset[str]
    function: Callable[..., Any] | None  # None for a swept name itself
    arguments: tuple[Any, ...] = ()


def resolve(value: Any, point: Mapping[str, Any], known: dict[int, Any] | None = None) -> Any:
    """The value at one point of the sweep."""
    if not isinstance(value, Swept):
        return value
    if value.function is None:
        return point[value.key]
    known = {} if known is None else known
    if id(value) not in known:
        arguments = [resolve(argument, point, known) for argument in value.arguments]
        known[id(value)] = apply(value.key, value.function, *arguments)
    return known[id(value)]


def depends_on(*values: Any) -> frozenset[str]:
    return frozenset().union(*(value.names for value in values if isinstance(value, Swept)))


def apply(key: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function now, or at each point if an argument is swept. Errors name the key."""
    if names := depends_on(*arguments):
        return Swept(key, names, function, arguments)
    try:
        return function(*arguments)
    except StudyError:
        raise
    except Exception as error:
        usual = isinstance(error, ValueError | TypeError | OSError | MemoryError | ImportError)
        cause = error if usual else f"{type(error).__name__}: {error}"
        raise StudyError(f"{key}: {cause}") from error


def table(key: str, entries: Mapping[str, Any]) -> Any:
    """A dictionary whose values may be swept."""
    return apply(key, partial(_zipped, tuple(entries)), *entries.values())


def listed(*items: Any) -> list[Any]:
    return list(items)


class Reader:
    """Turns what TOML holds into values, given the study's parameters and its folder."""

    def __init__(self, folder: Path, parameters: Table, sweep: Table) -> None:
        self.folder = folder
        self.axes: dict[str, Any] = {}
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
            self.axes[name] = values = self._axis(raw, key)
            value, is_text = Swept(name, frozenset([name]), None), isinstance(values[0], str)
        else:
            value = raw if raw == name else self.any(raw, key)
            is_text = isinstance(value, str) or (isinstance(raw, str) and raw in self._texts)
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

    def _is_arithmetic(self, text: str) -> bool:
        """Whether it can be computed, or was plainly meant to be."""
        try:
            names = set(expressions.parse(text).names)
        except ValueError:
            return bool(re.fullmatch(r"\s*[-+]?\d+,\d+\s*", text) or "*" in text)
        if text.isidentifier() and text not in expressions.CONSTANTS:
            return text in self._raw
        return names <= self._raw.keys() or bool(names & self._raw.keys()) or "*" in text

    def number(self, raw: Any, key: str) -> Any:
        if isinstance(raw, int | float) and not isinstance(raw, bool) and raw == raw:
            return raw
        if not isinstance(raw, str):
            raise StudyError(f"{key}: give a number or arithmetic in quotes, not {raw!r:.60}")
        expression = apply(key, expressions.parse, raw)
        for name in expression.names:
            if name not in self._raw:
                error = unknown("parameter", name, [*self._raw, "pi"])
                raise StudyError(f"{key}: {error}. Define it in [parameters] or [sweep]")
        values = {name: self._parameter(name) for name in expression.names}
        return apply(key, expression, table(key, values))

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

    def matrix(self, raw: Any, key: str) -> Any:
        """From a file, from nested lists, or one number."""
        if isinstance(raw, str) and (raw in self._texts or not self._is_arithmetic(raw)):
            raw = {"file": raw}
        if not isinstance(raw, dict):
            return apply(key, _matrix, self._numbers(raw, key))
        source = check(MatrixFile, raw, key)
        path, entry = self.path(source.file, key), self.text(source.key, key)
        matrix = apply(key, read_matrix, path, entry, source.encoding, source.decimal)
        if source.scale is None:
            return matrix
        return apply(key, np.multiply, matrix, self.number(source.scale, f"{key}.scale"))

    def numbers(self, raw: Any, key: str) -> Any:
        """A range, a list of numbers, or one number."""
        return self._range(raw, key) if isinstance(raw, dict) else self._numbers(raw, key)

    def _numbers(self, raw: Any, key: str, depth: int = 0) -> Any:
        if not isinstance(raw, list):
            return self.number(raw, key)
        _require_shallow(depth, key)
        return apply(key, listed, *(self._numbers(each, key, depth + 1) for each in raw))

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

    def arguments(
        self, offer: Offer, raw: Table, key: str, own: tuple[str, ...] = (), positional: int = 0
    ) -> Any:
        """A plugin's keyword arguments, checked against its signature and read by its hints."""
        try:
            takes = dict(inspect.signature(offer.function).parameters)
        except ValueError:
            takes = {}
        if takes and not any(each.kind is each.VAR_KEYWORD for each in takes.values()):
            known = list(takes)[positional:]
            if stray := [name for name in raw if name not in known]:
                error = unknown("key", stray[0], [*known, *own])
                raise StudyError(f"{key}.{stray[0]}: {error} (for {offer.kind} {offer.name!r})")
        apply(key, partial(offer.check_arguments, *[None] * positional, **raw))
        values = {
            name: self._argument(name, takes.get(name), each, f"{key}.{name}")
            for name, each in raw.items()
        }
        return table(key, values)

    def _argument(self, name: str, parameter: inspect.Parameter | None, raw: Any, key: str) -> Any:
        if name == "file":
            return self.path(raw, key)
        if name in _MATRIX_ARGUMENTS:
            return self.matrix(raw, key)
        hints: set[str] = set()
        if parameter is not None and parameter.annotation is not parameter.empty:
            hints = set(re.findall(r"\w+", str(parameter.annotation)))
        elif parameter is not None and isinstance(parameter.default, str | float):
            hints = {type(parameter.default).__name__}
        textual, numeric = hints & {"str", "Literal"}, hints & {"float", "int", "complex"}
        if isinstance(raw, dict) or (textual and numeric and name not in _TEXT_ARGUMENTS):
            return self.any(raw, key)
        if name in _TEXT_ARGUMENTS or textual:
            return self.text(raw, key)
        if not numeric or isinstance(raw, bool):
            return self.any(raw, key)
        value = self._numbers(raw, key)
        return apply(key, whole, value) if numeric == {"int"} else value

    def _range(self, raw: Table, key: str, swept: bool = False) -> Any:
        span = check(Range, raw, key)
        if (span.num is None) == (span.step is None) or (span.log and span.num is None):
            raise StudyError(f"{key}: give either num or step; log = true goes with num")
        ends = {name: getattr(span, name) for name in ("start", "stop", "num", "step")}
        values = [x if x is None else self.number(x, f"{key}.{name}") for name, x in ends.items()]
        return apply(key, _spaced, *values, span.log, span.endpoint, swept)


def whole(value: Any) -> Any:
    """9.0 as 9, for an argument that counts something."""
    if isinstance(value, list):
        return [whole(each) for each in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _zipped(names: tuple[str, ...], *values: Any) -> Table:
    return dict(zip(names, values, strict=True))


def _locate(folder: Path, name: str) -> str:
    return str(readable(folder / Path(name).expanduser()))


def _matrix(rows: Any) -> NDArray[Any]:
    try:
        return np.atleast_2d(rows) if np.ndim(rows) == 0 else np.array(rows)
    except ValueError:
        raise ValueError(
            "its rows differ in length; give each the same number of entries"
        ) from None


def _require_shallow(depth: int, key: str) -> None:
    if depth > MAX_NESTING:
        raise StudyError(f"{key}: it is nested past the limit of {MAX_NESTING} levels; flatten it")


def _spaced(
    start: Any, stop: Any, num: Any, step: Any, log: bool, endpoint: bool, swept: bool
) -> NDArray[Any]:
    width = real_number(stop, "stop") - real_number(start, "start")
    if step is not None:
        if not real_number(step, "step") or width / step < 0:
            raise ValueError(f"a step of {step} does not lead from {start} to {stop}")
        steps = min(width / step, 1e18)
        # Rounding must not decide whether `stop` is reached.
        num = math.floor(steps + 1e-9) + 1 if endpoint else math.ceil(steps - 1e-9)
    if not isinstance(num := whole(num), int) or num < 1:
        raise ValueError(f"num is {num}; it must be a whole number, at least 1")
    if swept:
        require_points(num)
    require_memory(24.0 * num, f"a range of {num:,} values", "use fewer")
    if step is not None:
        return start + step * np.arange(num)
    if log and not start * stop > 0:
        raise ValueError(f"log = true needs start and stop of one sign, not {start} and {stop}")
    return (np.geomspace if log else np.linspace)(start, stop, num, endpoint=endpoint)
