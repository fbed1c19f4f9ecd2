"""Values that depend on swept names. Whatever does not is computed once, when the file is read."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from .schema import StudyError, Table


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


def _zipped(names: tuple[str, ...], *values: Any) -> Table:
    return dict(zip(names, values, strict=True))
