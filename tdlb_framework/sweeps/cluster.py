"""The client's side of a sweep on Dask: ships the job, and keeps the workers fed with batches."""

import sys
import threading
import uuid
import zlib
from collections import deque
from collections.abc import Callable
from concurrent.futures import CancelledError
from importlib import machinery
from types import ModuleType
from typing import Any

import cloudpickle

from ..hooks.registry import registry
from . import worker
from .fingerprint import is_library
from .grid import Grid
from .points import Failure, Point

# Long enough to hide the scheduler's millisecond a task, and short enough to lose little.
_BATCH_SECONDS = 0.2
_pickling = threading.Lock()


def distribute(
    client: Any,
    function: Callable[..., Any],
    grid: Grid,
    missing: list[int],
    record: Callable[[int, Point | Failure], None],
    inputs: dict[str, str],
) -> None:
    """Pass the outcome of each missing point to `record`, and the files read to `inputs`."""
    if not hasattr(client, "nthreads"):
        raise TypeError(f"client must be a distributed.Client, not {client!r:.60}")
    from distributed import KilledWorker, as_completed

    token = uuid.uuid4().hex
    # A task, unlike scattered data, outlives the worker that holds it.
    job = client.submit(worker.keep, _pack(function, grid), key=f"tdlb-job-{token}")
    waiting, suspects = deque(missing), deque[int]()
    running: dict[Any, list[int]] = {}
    arrivals = as_completed(loop=client.loop)
    size, count, threads = 1, 0, 1

    def submit(batch: list[int]) -> None:
        nonlocal count
        count += 1
        key = f"tdlb-points-{token}-{count}"
        future = client.submit(
            worker.run, token, job, worker.Batch(batch), key=key, priority=-count
        )
        running[future] = batch
        arrivals.add(future)

    try:
        while waiting or suspects or running:
            if count % 16 == 0 or len(running) <= 1:  # workers come and go under a job queue
                threads = max(1, sum(client.nthreads().values()))
            while waiting and len(running) <= 2 * threads:
                share = max(1, min(size, len(waiting) // (2 * threads)))
                submit([waiting.popleft() for _ in range(share)])
            # A point is blamed for a worker's death only if nothing else of ours was running.
            alone = not running
            if alone:
                submit([suspects.popleft()])
            future = next(arrivals)
            batch = running.pop(future)
            try:
                outcomes, files, seconds = future.result()
            except KilledWorker:
                if alone:
                    cause = "the worker died each time it ran this point; it may need more memory"
                    record(batch[0], Failure(f"KilledWorker: {cause}", None))
                else:
                    suspects.extend(batch)
                continue
            for path, digest in files.items():
                inputs.setdefault(path, digest)
            for index, outcome in zip(batch, outcomes, strict=False):
                record(index, outcome)
            waiting.extendleft(reversed(batch[len(outcomes) :]))
            size = min(16 * size, 1 + int(len(outcomes) * _BATCH_SECONDS / max(seconds, 1e-6)))
    except CancelledError:
        raise ConnectionError(
            "the Dask scheduler went away, or cancelled the sweep; points in the store are kept, "
            "so run it again on a live cluster"
        ) from None
    finally:
        if running and client.status == "running":
            client.cancel(list(running))


def _pack(function: Callable[..., Any], grid: Grid) -> bytes:
    """The job, with the user's own modules inside: workers need not have them, or this version."""
    plugins = registry()
    offers = [offer for offer in plugins.offers if offer.origin in plugins.scripted]
    job = worker.Job(function, grid, offers, worker.version(), worker.process())
    with _pickling:
        before = cloudpickle.list_registry_pickle_by_value()
        modules = [module for module in _users_modules() if module.__name__ not in before]
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        try:
            return zlib.compress(cloudpickle.dumps(job), 1)
        except Exception as error:
            cause = error
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)
    try:  # with such a module left for the workers to import
        return zlib.compress(cloudpickle.dumps(job), 1)
    except Exception:
        raise TypeError(
            f"the function, or a registered plugin, cannot be sent to the workers ({cause}); "
            "make or open that object inside the function"
        ) from None


def _users_modules() -> list[ModuleType]:
    """The user's own modules, less packages with compiled parts, which cannot be copied."""
    files = {
        name: file
        for name, module in list(sys.modules.items())
        if type(module) is ModuleType
        and module.__name__ == name != "__main__"
        and isinstance(file := vars(module).get("__file__"), str)
        and not is_library(name)
    }
    suffixes = tuple(machinery.EXTENSION_SUFFIXES)
    compiled = {name.partition(".")[0] for name, file in files.items() if file.endswith(suffixes)}
    return [sys.modules[name] for name in files if name.partition(".")[0] not in compiled]
