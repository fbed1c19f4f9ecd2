"""One line of progress, on a terminal or in Jupyter, for work that has lasted long enough.

    with progress.task("current"):      # where the work begins
        ...
        progress.report(step / steps)   # anywhere below; does nothing outside a task

Both only set a variable, which one thread polls. The line has the outermost task's bar, and
the innermost one's share too once that is slow itself. Only the main thread of the main process
is followed, so workers are silent.
"""

import shutil
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from contextvars import copy_context
from typing import Any

_DELAY_SECONDS = 1.0
_POLL_SECONDS = 0.2
# The thread outlives a task by this much, so that a loop of short ones starts it once.
_IDLE_SECONDS = 2.0
_BAR_WIDTH = 20

_MAIN = threading.main_thread().ident
_lock = threading.RLock()
_innermost: "task | None" = None
_watched = False
_line: "_Terminal | _Notebook | None" = None


class task:
    """A context around a piece of work. `status`, if given, is polled for (fraction, text)."""

    __slots__ = ("context", "fraction", "label", "mark", "outer", "start", "status")

    def __init__(self, label: str, status: Callable[[], tuple[float, str]] | None = None) -> None:
        self.label, self.status = label, status
        self.fraction: float | None = None
        # The time and fraction from which the rate is measured.
        self.mark: tuple[float, float] | None = None

    def __enter__(self) -> None:
        global _innermost, _watched
        if threading.get_ident() != _MAIN:
            return
        self.outer, self.start = _innermost, time.monotonic()
        self.context = copy_context()  # tells Jupyter which cell is running
        if not _watched and self.outer is None and _display() is not None:
            _watched = True
            threading.Thread(target=_watch, name="tdlb progress", daemon=True).start()
        _innermost = self

    def __exit__(self, *error: object) -> None:
        global _innermost
        if threading.get_ident() == _MAIN:
            _innermost = self.outer
            if _innermost is None and _line is not None:
                _erase()


def report(fraction: float) -> None:
    """Say how much of the innermost task is done, from 0 to 1. A new pass may start again at 0."""
    if _innermost is not None and threading.get_ident() == _MAIN:
        _innermost.fraction = fraction


def _display() -> "type[_Terminal | _Notebook] | None":
    processes = sys.modules.get("multiprocessing.process")
    if processes is not None and processes.parent_process() is not None:
        return None
    if type(sys.stderr).__module__ == "ipykernel.iostream":
        return _Notebook
    try:
        return _Terminal if sys.stderr.isatty() else None
    except (AttributeError, ValueError):  # there is no stream, or it is closed
        return None


def _watch() -> None:
    global _watched, _line
    busy = time.monotonic()
    try:
        while (now := time.monotonic()) < busy + _IDLE_SECONDS or _innermost is not None:
            with _lock, suppress(OSError, ValueError):  # a terminal may go away
                if tasks := _tasks():
                    busy = now
                    text = _describe(tasks, now)
                    if now > tasks[0].start + _DELAY_SECONDS and (kind := _display()):
                        _line = _line or kind()
                        tasks[0].context.run(_line.draw, text)
                        if _tasks()[:1] != tasks[:1]:  # it ended before there was a line to erase
                            _erase()
            time.sleep(_POLL_SECONDS)
    finally:
        _watched = False


def _erase() -> None:
    global _line
    with _lock, suppress(OSError, ValueError):
        line, _line = _line, None
        if line is not None:
            line.close()


def _tasks() -> list[task]:
    """The running tasks, outermost first."""
    tasks, each = list[task](), _innermost
    while each is not None:
        tasks.insert(0, each)
        each = each.outer
    return tasks


def _describe(tasks: list[task], now: float) -> str:
    first, last = tasks[0], tasks[-1]
    fraction, text = first.status() if first.status else (first.fraction, "")
    parts = [first.label, _clock(now - first.start)]
    if fraction is not None and 0 <= fraction <= 1:
        if first.mark is None or fraction < first.mark[1]:
            first.mark = now, fraction
        filled = int(fraction * _BAR_WIDTH)
        parts[1:1] = f"[{'#' * filled:-<{_BAR_WIDTH}}]", text or f"{fraction:.0%}"
        if (gain := fraction - first.mark[1]) > 0:
            parts[-1] += f", {_clock((now - first.mark[0]) * (1 - fraction) / gain)} left"
    if last is not first and now > last.start + _DELAY_SECONDS:
        parts += ["|", last.label, "" if last.fraction is None else f"{last.fraction:.0%}"]
    return " ".join(parts)


def _clock(seconds: float) -> str:
    minutes, seconds = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours}:{minutes:02}:{seconds:02}" if hours else f"{minutes}:{seconds:02}"


class _Terminal:
    """A line redrawn in place. It sets no mode of the terminal, so a kill leaves none behind."""

    def __init__(self) -> None:
        self.stream, self.width, self.free = sys.stderr, 0, True
        self.shared = {name: _Shared(getattr(sys, name), self) for name in ("stdout", "stderr")}
        for name, shared in self.shared.items():
            if shared.stream is not None and shared.stream.isatty():
                setattr(sys, name, shared)

    def draw(self, text: str) -> None:
        if self.free and (text or self.width):
            room = shutil.get_terminal_size().columns - 3  # Ctrl-C echoes two characters
            text = text[:room]
            self.stream.write(f"\r{'':{min(self.width, room) + 2}}\r{text}")
            self.stream.flush()
            self.width = len(text)

    def close(self) -> None:
        for name, shared in self.shared.items():
            if getattr(sys, name) is shared:
                setattr(sys, name, shared.stream)
        self.draw("")


class _Shared:
    """A stream to the same terminal: what the user's code prints takes the place of the line."""

    def __init__(self, stream: Any, line: _Terminal) -> None:
        self.stream, self.line = stream, line

    def write(self, text: str) -> Any:
        with _lock:
            if text:
                self.line.draw("")
                self.line.free = text.endswith("\n")
            return self.stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "stream"), name)


class _Notebook:
    """An output of the running cell, updated in place and emptied at the end."""

    def __init__(self) -> None:
        self.handle: Any = None

    def draw(self, text: str) -> None:
        if self.handle is None:
            display = sys.modules["IPython.display"].display
            self.handle = display({"text/plain": text}, raw=True, display_id=True)
        else:
            self.handle.update({"text/plain": text}, raw=True)

    def close(self) -> None:
        if self.handle is not None:
            self.handle.update({}, raw=True)
