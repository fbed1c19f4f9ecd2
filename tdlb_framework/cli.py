"""The `tdlb` command. Each subcommand imports what it needs, so that help comes at once."""

import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

app = typer.Typer(
    help="Time-dependent Landauer-Büttiker transport, from study files.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

StudyFile = Annotated[Path, typer.Argument(help="The study file.", show_default=False)]
Result = Annotated[Path, typer.Argument(help="A file written by `tdlb run`.", show_default=False)]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace a file that exists.")]
Plugins = Annotated[
    list[Path] | None,
    typer.Option("--plugin", metavar="FILE.py", help="Run this plugin file first. Repeatable."),
]
Only = Annotated[
    list[str] | None,
    typer.Option("--only", metavar="NAME", help="Take just this measurement. Repeatable."),
]
_CURE = "add --overwrite"


def _output(default: str) -> Any:
    return typer.Option("--output", "-o", metavar="FILE", help=f"By default, {default}.")


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        typer.echo(f"tdlb {version('tdlb-framework')}")
        raise typer.Exit


_VERSION = typer.Option("--version", callback=_show_version, is_eager=True, help="Show and exit.")


@app.callback()
def _options(version: Annotated[bool, _VERSION] = False) -> None:
    """Options of the command as a whole."""


@app.command()
def init(
    study: Annotated[Path, typer.Argument(help="The file to write.")] = Path("study.toml"),
    overwrite: Overwrite = False,
) -> None:
    """Write a commented study file that runs as it is."""
    from importlib import resources

    from .files.access import atomic_write

    starter = resources.files("tdlb_framework.study") / "starter.toml"
    with _reported():
        _refuse_inputs([study], [str(starter)])
        with atomic_write(study, overwrite, _CURE) as draft:
            draft.write_bytes(starter.read_bytes())
    typer.echo(f"Wrote {study}. Next: tdlb run {study}")


@app.command()
def check(
    study: StudyFile,
    plugin: Plugins = None,
    wait: Annotated[
        float,
        typer.Option(metavar="SECONDS", min=0, help="The longest time spent on trial points."),
    ] = 5.0,
) -> None:
    """Validate a study, and estimate its cost from a few trial points. Nothing is written."""
    with _reported():
        from .study.cost import checked

        typer.echo(checked(study, plugin or [], wait))


@app.command()
def run(
    study: StudyFile,
    output: Annotated[Path | None, _output("the study's name with .nc")] = None,
    plugin: Plugins = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Run a study, or what is left of it, and write its result as netCDF."""
    with _reported():
        from .study.execute import Execution

        output = output or study.parent / f"{study.stem}.nc"
        execution = Execution(study, output, plugin or [], overwrite)
        points = execution.run
        try:
            result = execution.finish(scheduler)
        except KeyboardInterrupt:
            kept = f"{points.finished:,} of {points.grid.size:,} points are kept"
            typer.echo(f"Interrupted. {kept}; the same command does the rest.", err=True)
            raise
        if points.failures:
            raise ValueError(
                f"{study}: {output} has NaN at {len(points.failures):,} failed point(s); the same "
                "command with --overwrite tries those again"
            )
    resumed = f", {points.resumed:,} of them from an earlier run" if points.resumed else ""
    count = f" at {points.grid.size:,} points{resumed}" if points.grid.size > 1 else ""
    typer.echo(f"Wrote {output}: {', '.join(map(str, result.data_vars))}{count}.")


@app.command()
def plugins(plugin: Plugins = None) -> None:
    """List what the plugins offer, with arguments and origin."""
    with _reported():
        from .study.catalogue import catalogue
        from .study.plugin_file import load_plugin

        for file in plugin or []:
            load_plugin(file)
        typer.echo(catalogue())


@app.command()
def plot(
    result: Result,
    output: Annotated[Path | None, _output("the result's name with .png")] = None,
    only: Only = None,
    overwrite: Overwrite = False,
) -> None:
    """Draw a result. A .gif output animates the density and the bond currents."""
    with _reported():
        import matplotlib

        matplotlib.use("Agg")
        from .files import netcdf
        from .files.access import atomic_write
        from .files.junctions import load_junction
        from .plot._overview import save_overview

        measurements = _measurements(result, only)
        output = output or result.with_suffix(".png")
        _refuse_inputs([output], [result])
        junction = load_junction(result) if netcdf.group_if_present(result, "junction") else None
        with atomic_write(output, overwrite, _CURE) as draft:
            save_overview(measurements, junction, draft, output.suffix)
    typer.echo(f"Wrote {output}.")


@app.command()
def export(
    result: Result,
    output: Annotated[Path | None, _output("the result's name with .csv")] = None,
    only: Only = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a result as CSV. Several measurements get a file each, named after them."""
    with _reported():
        from .files.access import atomic_write, check_writable
        from .study.results import write_csv

        measurements = _measurements(result, only)
        output = output or result.with_suffix(".csv")
        paths = [output.with_stem(f"{output.stem}_{name}") for name in measurements]
        paths = paths if len(paths) > 1 else [output]
        _refuse_inputs(paths, [result])
        for path in paths:
            check_writable(path, overwrite, _CURE)
        for path, data in zip(paths, measurements.values(), strict=True):
            with atomic_write(path, overwrite, _CURE) as draft:
                write_csv(data, draft)
            typer.echo(f"Wrote {path}.")


def _refuse_inputs(outputs: Iterable[Path], inputs: Iterable[Path | str]) -> None:
    """Not even --overwrite replaces a file that the command reads, under any of its names."""
    sources = [path for path in map(os.path.expanduser, inputs) if os.path.exists(path)]
    for output in map(os.path.expanduser, outputs):
        if os.path.exists(output) and any(os.path.samefile(output, each) for each in sources):
            raise ValueError(f"{output} is an input of this command; choose another name")


def _measurements(result: Path, only: list[str] | None) -> dict[str, Any]:
    from .checks.inputs import unknown
    from .study.results import read_result

    measurements = read_result(result)
    for name in only or []:
        if name not in measurements:
            raise ValueError(f"{result}: {unknown('measurement', name, measurements)}")
    return {name: measurements[name] for name in only or measurements}


@contextmanager
def _reported() -> Iterator[None]:
    """Warnings and errors as messages on standard error, and an error as the exit status."""

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        typer.echo(f"warning: {message}", err=True)

    with warnings.catch_warnings():
        warnings.showwarning = show
        try:
            yield
        except KeyboardInterrupt:
            raise typer.Exit(130) from None
        except BrokenPipeError:
            raise
        except Exception as error:
            usual = isinstance(error, ValueError | OSError | MemoryError | ImportError)
            typer.echo(f"error: {error if usual else repr(error)}", err=True)
            raise typer.Exit(1) from None


def main() -> None:
    """The entry point."""
    for stream in (sys.stdout, sys.stderr):
        # Messages hold Greek letters, which a legacy console cannot show.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    app(prog_name="tdlb")
