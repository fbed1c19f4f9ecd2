"""Takes a study file to its result file."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from ..files.access import atomic_write, check_writable, digest
from ..hooks.registry import registry
from ..model.junction import Junction
from ..sweeps.identity import Identity
from ..sweeps.inputs import Inputs
from ..sweeps.journal import Journal
from ..sweeps.resume import Resumption
from ..sweeps.runner import Run
from .plugin_file import load_plugin
from .results import write_result
from .schema import StudyError
from .study import Study
from .values import depends_on

_CURE = "add --overwrite"


class Execution:
    """Construction checks everything that can be checked, and finds the points already done."""

    def __init__(self, path: Path, output: Path, plugins: Sequence[Path], overwrite: bool) -> None:
        if output.suffix.lower() == ".csv":
            raise ValueError(
                f"{output}: a result is netCDF; write a .nc file, then run `tdlb export` on it"
            )
        _refuse_inputs(output, [path, *plugins])
        read = Inputs()
        with read.watch():
            for plugin in plugins:
                load_plugin(plugin)
            self.study = Study(path)
        self.path, self.overwrite, grid = path, overwrite, self.study.grid
        # A swept name may stand for a file, which is not read until its point comes.
        swept = [path.parent / v for values in grid.values for v in values if isinstance(v, str)]
        _refuse_inputs(output, [*swept, *read.files()])
        self.output = check_writable(output, overwrite, _CURE)
        parts = {
            "the study or a file that it names": self.study.identity,
            "a plugin file": repr([digest(plugin) for plugin in plugins]),
        }
        identity = Identity("study", None, parts)
        # The study's own text may change in its comments and its swept values.
        identity.inputs.add(note for note in read.notes if not _same_file(note[0], path))
        self.journal = Journal(
            f"{self.output}.points", identity.digest, identity.about, path.parent
        )
        self._stored = Resumption(self.journal, grid, identity.inputs, identity.tells_all)
        self.run = Run(grid, self._stored)

    def finish(self, scheduler: str | None) -> xr.Dataset:
        """Compute the rest and write the result. Stored points go once none is missing."""
        junction = self.study.junction
        try:
            with _client(scheduler) as client:
                result = self.run.complete(self.study, client, slow=depends_on(junction))
        except StudyError as error:
            note = "".join(f" ({each})" for each in getattr(error, "__notes__", ()))
            raise StudyError(f"{self.path}: {error}{note}") from error
        finally:
            if not self.journal.folder.exists():
                self.journal.discard()
        assert isinstance(result, xr.Dataset)
        origins = dict.fromkeys(offer.origin for offer in registry().offers)
        result.attrs |= {
            "study": self.study.text,
            "swept": " ".join(self.study.grid.names),
            "tol": next(iter(result.data_vars.values())).attrs["tol"],
            "plugins": ", ".join(origins),
        }
        _refuse_inputs(self.output, self._stored.inputs.files())
        with atomic_write(self.output, self.overwrite, _CURE) as draft:
            write_result(result, junction if isinstance(junction, Junction) else None, draft)
        if not self.run.failures:
            self.journal.discard()
        return result


def _refuse_inputs(output: Path, sources: Iterable[str | Path]) -> None:
    if any(_same_file(source, output) for source in sources):
        raise ValueError(f"{output} is an input of this run; choose another name with -o")


def _same_file(one: str | Path, other: Path) -> bool:
    try:
        return os.path.samefile(os.path.expanduser(one), os.path.expanduser(other))
    except (OSError, ValueError):
        return False


@contextmanager
def _client(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise ImportError("--scheduler needs Dask; run `pip install distributed`") from None
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(
            f"--scheduler {address}: no Dask scheduler answers there ({error}); give the address "
            "that `dask scheduler` prints"
        ) from None
    with client:
        yield client
