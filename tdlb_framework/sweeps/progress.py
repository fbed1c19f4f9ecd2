"""A progress bar that appears on a terminal, once the work has lasted long enough to need one."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_DELAY_SECONDS = 1.0
_one_bar = threading.Lock()


@contextmanager
def progress(total: int, counts: Callable[[], tuple[int, int]]) -> Iterator[None]:
    """`counts` gives (finished, failed). A thread polls it, so a point pays nothing."""
    terminal = sys.stderr is not None and sys.stderr.isatty()
    if not terminal or not _one_bar.acquire(blocking=False):
        yield
        return
    over = threading.Event()
    thread = threading.Thread(target=_show, args=(total, counts, over), daemon=True)
    thread.start()
    try:
        yield
    finally:
        over.set()
        _one_bar.release()
        thread.join()


def _show(total: int, counts: Callable[[], tuple[int, int]], over: threading.Event) -> None:
    if over.wait(_DELAY_SECONDS):
        return
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.SpinnerColumn(),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TextColumn("{task.description}"),
        bars.TimeRemainingColumn(),
    )
    console = Console(stderr=True)
    with bars.Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("points", total=total, completed=sum(counts()))
        while not over.wait(0.2):
            finished, failed = counts()
            text = f"points, {failed} failed" if failed else "points"
            bar.update(task, completed=finished + failed, description=text)
