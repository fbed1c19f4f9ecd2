"""The worker's side of a sweep on Dask. Jobs come from the user's own client, never from files."""

import os
import pickle
import threading
import time
import uuid
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache, cached_property
from importlib import metadata
from typing import Any

import threadpoolctl

from ..files.access import files_read
from ..hooks.registry import Offer, registry
from .evaluate import evaluator
from .grid import Grid
from .points import Failure, Point

# A batch whose points turn out slow is handed back in part, so that they are stored soon.
_RETURN_SECONDS = 1.0
_IMPORT = uuid.uuid4().hex


@cache
def version() -> str:
    return metadata.version("tdlb-framework")


def process() -> tuple[str, int]:
    """Tells a worker that is a thread of the client from one in another process."""
    return _IMPORT, os.getpid()


@dataclass
class Job:
    function: Callable[..., Any]
    grid: Grid
    offers: list[Offer]
    version: str
    client: tuple[str, int]

    @cached_property
    def thread_pools(self) -> Any:
        import scipy.linalg  # noqa: F401  (it loads a BLAS of its own)

        return threadpoolctl.ThreadpoolController()


@dataclass
class Batch:
    """Dask would search a bare list for tasks, entry by entry."""

    indices: list[int]


_turns = threading.Condition()
_settings = ExitStack()
_job: tuple[str, Job] | None = None
_active = 0


def keep(packed: bytes) -> bytes:
    return packed


def run(token: str, packed: bytes, batch: Batch) -> tuple[list[Point | Failure], Any, float]:
    """The outcomes of the batch's first points, the files they read, and the seconds taken."""
    outcomes: list[Point | Failure] = []
    files: dict[str, str] = {}
    with _entered(token, packed) as job, evaluator(job.function) as evaluate:
        watch, start = files_read.set(files), time.perf_counter()
        try:
            for index in batch.indices:
                outcome = evaluate(job.grid.point(index))
                outcomes.append(_portable(outcome) if isinstance(outcome, Failure) else outcome)
                if time.perf_counter() - start > _RETURN_SECONDS:
                    break
        finally:
            files_read.reset(watch)
    return outcomes, files, time.perf_counter() - start


@contextmanager
def _entered(token: str, packed: bytes) -> Iterator[Job]:
    """The job, unpacked once, with its plugins in place and one BLAS thread for each task.

    Both belong to the whole process, so the threads of a worker serve one job at a time.
    """
    global _job, _active
    with _turns:
        _turns.wait_for(lambda: not _active or (_job is not None and _job[0] == token))
        if _job is None or _job[0] != token:
            _job = token, pickle.loads(zlib.decompress(packed))
        job = _job[1]
        if job.version != version():
            raise RuntimeError(
                f"a worker has tdlb_framework {version()} and the client has {job.version}; "
                "install the same version on both"
            )
        if not _active:
            _settings.enter_context(job.thread_pools.limit(limits=1))
            if job.client != process():
                _settings.enter_context(registry().offering(job.offers))
        _active += 1
    try:
        yield job
    finally:
        with _turns:
            _active -= 1
            if not _active:
                _settings.close()
                _turns.notify_all()


def _portable(failure: Failure) -> Failure:
    """The failure without its traceback, and without an exception that cannot make the trip."""
    error = failure.error
    if type(error).__module__.partition(".")[0] in ("builtins", "tdlb_framework", "numpy"):
        try:
            return Failure(failure.message, type(error)(str(error)))  # type: ignore[call-arg]
        except TypeError:
            pass
    return Failure(failure.message, None)
