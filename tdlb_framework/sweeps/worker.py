"""The worker's side of a sweep on Dask. Jobs come from the user's own client, never from files."""

import os
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import threadpoolctl

from ..hooks.registry import Offer, registry
from . import shipping
from .evaluate import evaluator
from .grid import Grid
from .inputs import Inputs, Note
from .points import Failure, Point

# A batch whose points turn out slow is handed back in part, so that they are stored soon.
_RETURN_SECONDS = 1.0
_IMPORT = uuid.uuid4().hex


def process() -> tuple[str, int]:
    """Tells a worker that is a thread of the client from one in another process."""
    return _IMPORT, os.getpid()


@dataclass
class Job:
    function: Callable[..., Any]
    grid: Grid
    offers: list[Offer]
    inputs: Inputs | None  # what it has read on this worker, if the client keeps a store
    reported: int = 0  # how many of those notes the client has been sent

    def code(self) -> object:
        """All that may hold code of the user's."""
        swept = [value for values in self.grid.values for value in values if callable(value)]
        return self.function, [offer.function for offer in self.offers], swept

    @cached_property
    def thread_pools(self) -> Any:
        import scipy.linalg  # noqa: F401  (it loads a BLAS of its own)

        return threadpoolctl.ThreadpoolController()


@dataclass
class Batch:
    """Dask would search a bare list for tasks, entry by entry."""

    indices: list[int]


class Reply(NamedTuple):
    outcomes: list[Point | Failure]  # of the batch's first points
    seconds: float
    notes: list[Note]
    imported: dict[str, str]  # the user's modules that came from the worker's disk, with stamps


@dataclass
class Parcel:
    """A job as it travels."""

    token: str
    client: tuple[str, int]
    shipment: shipping.Shipment


_turns = threading.Condition()
_settings = ExitStack()
_current: tuple[str, Job, shipping.Modules | None] | None = None
_active = 0


def keep(parcel: Parcel) -> Parcel:
    return parcel


def run(batch: Batch, parcel: Parcel) -> Reply:
    outcomes: list[Point | Failure] = []
    with _entered(parcel) as (job, modules), evaluator(job.function) as evaluate:
        start = time.perf_counter()
        with job.inputs.watch() if job.inputs else nullcontext():
            for index in batch.indices:
                outcome = evaluate(job.grid.point(index))
                outcomes.append(_portable(outcome) if isinstance(outcome, Failure) else outcome)
                if (seconds := time.perf_counter() - start) > _RETURN_SECONDS:
                    break
        with _turns:
            notes = job.inputs.notes[job.reported :] if job.inputs else []
            job.reported += len(notes)
            return Reply(outcomes, seconds, notes, modules.imported() if modules else {})


@contextmanager
def _entered(parcel: Parcel) -> Iterator[tuple[Job, shipping.Modules | None]]:
    """The job, unpacked once, with its modules and plugins, and one BLAS thread for each task.

    These belong to the whole process, so the threads of a worker serve one job at a time.
    """
    global _current, _active
    with _turns:
        _turns.wait_for(lambda: not _active or (_current and _current[0] == parcel.token))
        if _current is None or _current[0] != parcel.token:
            _current = parcel.token, *parcel.shipment.unpack(parcel.client != process())
        _, job, modules = _current
        if not _active:
            _settings.enter_context(job.thread_pools.limit(limits=1))
            if modules is not None:
                _settings.enter_context(registry().offering(job.offers))
                _settings.enter_context(modules.in_place())
        _active += 1
    try:
        yield job, modules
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
