"""Takes a study file to its result file."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from ..files.access import atomic_write, check_writable, digest
from ..hooks.registry import registry
from ..model.junction import Junction
from ..sweeps.fingerprint import fingerprint, surroundings
from ..sweeps.journal import Journal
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
        for source in (path, *plugins):
            if source.exists() and output.exists() and os.path.samefile(source, output):
                raise ValueError(f"{output} is an input of this run; choose another name with -o")
        for plugin in plugins:
            load_plugin(plugin)
        self.path, self.overwrite = path, overwrite
        self.study = Study(path)
        self.output = check_writable(output, overwrite, _CURE)
        identity = (self.study.identity, [digest(plugin) for plugin in plugins], surroundings())
        self.journal = Journal(f"{self.output}.points", fingerprint(identity))
        self.run = Run(self.study.grid, self.journal)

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
        with atomic_write(self.output, self.overwrite, _CURE) as draft:
            write_result(result, junction if isinstance(junction, Junction) else None, draft)
        if not self.run.failures:
            self.journal.discard()
        return result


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
