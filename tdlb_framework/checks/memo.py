"""Keeps a few dear results."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Value = TypeVar("Value")


def recent(memo: dict[Any, Value], key: Hashable, compute: Callable[[], Value], most: int) -> Value:
    """The value under `key`, or else `compute()`. The `most` that were used last are kept.

    Threads need no lock: at worst two compute the same value.
    """
    value = memo.get(key)
    value = memo.setdefault(key, compute() if value is None else value)
    memo[key] = memo.pop(key, value)
    for stale in list(memo)[:-most]:
        memo.pop(stale, None)
    return value
