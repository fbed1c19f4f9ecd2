"""Keeps what was prepared for recent leads, by their content."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

Value = TypeVar("Value")

_MOST_ENTRIES = 512
_MOST_BYTES = 256 * 2**20

_kept: OrderedDict[Hashable, Any] = OrderedDict()
_lock = threading.RLock()  # held while computing, so that threads prepare a lead once


def remembered(key: Hashable, compute: Callable[[], Value]) -> Value:
    """The value kept under `key`, or else `compute()`. The least recently used go first."""
    with _lock:
        if key not in _kept:
            _kept[key] = compute()
            seen: set[int] = set()
            total = 0
            for count, old in enumerate(reversed(list(_kept))):
                total += _bytes(_kept[old], seen)
                if count and (count >= _MOST_ENTRIES or total > _MOST_BYTES):
                    del _kept[old]
        _kept.move_to_end(key)
        return _kept[key]


def forget() -> None:
    """Drop everything, so that a benchmark can time the preparation."""
    with _lock:
        _kept.clear()


def _bytes(value: Any, seen: set[int]) -> int:
    """In the arrays that `value` holds now: a channel grows as it is fitted."""
    if id(value) in seen:
        return 0
    seen.add(id(value))
    if isinstance(value, np.ndarray):
        return value.nbytes
    if not isinstance(value, list | tuple):
        value = (value if isinstance(value, dict) else getattr(value, "__dict__", {})).values()
    return sum(_bytes(each, seen) for each in value)
