"""A study file as a function of its swept parameters."""

import difflib
import operator
import threading
import uuid
from collections.abc import Mapping
from functools import partial, reduce
from pathlib import Path
from typing import Any

import xarray as xr

import tdlb_framework as tdlb

from ..checks.inputs import unknown
from ..files.access import PathLike, files_read, read_text
from ..files.junctions import load_junction
from ..hooks.registry import registry
from ..model.junction import Junction
from ..sweeps.grid import Grid
from .schema import Matrices, SavedJunction, Sections, Settings, StudyError, Table, check
from .toml_text import MAX_STUDY_BYTES, parse_toml
from .values import Reader, Swept, apply, depends_on, listed, resolve, table, whole

# Swept junctions are kept, most recent last, so that their other points reuse their modes.
_KEPT_BYTES = 2**30
_KEPT_COUNT = 16
_junctions: dict[tuple[Any, ...], Junction] = {}
_lock = threading.Lock()


class Study:
    """Reading checks every key, and builds all that is not swept. Nothing is diagonalised.

    Attributes
    ----------
    text : the file, as written
    identity : all that a point depends on, apart from the swept values and the plugins
    junction : a Junction, or a `Swept` one
    """

    def __init__(self, path: PathLike) -> None:
        self.text = read_text(path, limit=MAX_STUDY_BYTES)
        self._token = uuid.uuid4().hex
        files: dict[str, str] = {}
        watch = files_read.set(files)
        try:
            raw = parse_toml(self.text)
            self._build(check(Sections, raw, ""), Path(path).absolute().parent)
        except ValueError as error:
            raise StudyError(f"{path}: {error}") from error
        finally:
            files_read.reset(watch)
        self.identity = repr(({**raw, "sweep": self.grid.names}, list(files.values())))

    def _build(self, sections: Sections, folder: Path) -> None:
        read = Reader(folder, sections.parameters, sections.sweep)
        self.grid: Grid = apply("sweep", Grid, read.axes)
        if not sections.measure:
            raise StudyError("measure: nothing is measured; add a table such as [measure.current]")
        self._measures = {name: _measure(read, name, raw) for name, raw in sections.measure.items()}
        settings = _settings(read, sections)
        bias = {lead: _bias(read, raw, f"bias.{lead}") for lead, raw in sections.bias.items()}
        self._bias, self._settings = table("bias", bias), table("simulation", settings)
        # Last, since a geometry can take long to build.
        self.junction = _junction(read, sections.junction)

        used = depends_on(self.junction, self._bias, self._settings, *self._measures.values())
        for name in self.grid.names:
            if name not in used:
                raise StudyError(
                    f'sweep.{name}: nothing uses it; write "{name}" where its value belongs, '
                    "or remove it"
                )
            if name in self._measures:
                raise StudyError(f"sweep.{name}: a measurement has this name too; rename one")
        if isinstance(self.junction, Junction):
            for lead in bias.keys() - set(self.junction.leads):
                raise StudyError(f"bias.{lead}: {unknown('lead', lead, self.junction.leads)}")
            fixed = {n: value for n, value in settings.items() if not isinstance(value, Swept)}
            if isinstance(settings.get("fermi"), Swept):
                fixed.pop("poles", None)
            apply("simulation", _simulation, self.junction, {}, {"beta": 1.0} | fixed)

    def __call__(self, /, **point: Any) -> dict[str, xr.DataArray]:
        known: dict[int, Any] = {}
        bias, settings = resolve(self._bias, point, known), resolve(self._settings, point, known)
        measures = {name: resolve(each, point, known) for name, each in self._measures.items()}
        sim = apply("simulation", _simulation, self._junction_at(point), bias, settings)
        results = {}
        for name, (observable, times, options) in measures.items():
            measure = partial(sim.measure, observable, times, **options)
            results[name] = apply(f"measure.{name}", measure)
            results[name].attrs.setdefault("tol", sim.tol)
            results[name].attrs["observable"] = observable
        return results

    def _junction_at(self, point: Mapping[str, Any]) -> Junction:
        if isinstance(self.junction, Junction):
            return self.junction
        key = (self._token, *(repr(point[name]) for name in sorted(self.junction.names)))
        with _lock:
            junction = _junctions.pop(key, None) or resolve(self.junction, point)
            _junctions[key] = junction
            while len(_junctions) > 1 and (
                len(_junctions) > _KEPT_COUNT
                or sum(8 * each.hamiltonian.nbytes for each in _junctions.values()) > _KEPT_BYTES
            ):
                del _junctions[next(iter(_junctions))]
        return junction


def _junction(read: Reader, raw: Table) -> Any:
    if "geometry" in raw:
        arguments = dict(raw)
        offer = apply("junction.geometry", registry().find, "geometry", arguments.pop("geometry"))
        return apply(
            "junction", _geometry, offer.name, read.arguments(offer, arguments, "junction")
        )
    if "file" in raw:
        path = read.path(check(SavedJunction, raw, "junction").file, "junction.file")
        return apply("junction.file", load_junction, path)
    if "hamiltonian" not in raw:
        guess = _misspelt(raw, "geometry", "file", "hamiltonian")
        raise StudyError(
            f'junction{guess}: give geometry = "...", file = "...", or hamiltonian and gamma'
        )
    given = check(Matrices, raw, "junction")
    gamma = {
        lead: read.matrix(each, f"junction.gamma.{lead}") for lead, each in given.gamma.items()
    }
    positions, spin = given.positions, given.spin_degeneracy
    return apply(
        "junction",
        Junction,
        read.matrix(given.hamiltonian, "junction.hamiltonian"),
        table("junction.gamma", gamma),
        None if positions is None else read.matrix(positions, "junction.positions"),
        2 if spin is None else read.number(spin, "junction.spin_degeneracy"),
    )


def _settings(read: Reader, sections: Sections) -> Table:
    given, settings = check(Settings, sections.simulation, "simulation"), {}
    for name in sections.simulation:
        reader = {"fermi": read.text, "quench": read.matrix}.get(name, read.number)
        settings[name] = reader(getattr(given, name), f"simulation.{name}")
    if "poles" in settings:
        settings["poles"] = apply("simulation.poles", whole, settings["poles"])
    if sections.gate is not None:
        settings["gate"] = _bias(read, sections.gate, "gate")
    if sections.drive is not None:
        terms = sections.drive if isinstance(sections.drive, list) else [sections.drive]
        pairs = (_drive(read, term, f"drive[{count}]") for count, term in enumerate(terms))
        settings["drive"] = apply("drive", listed, *pairs)
    return settings


def _drive(read: Reader, raw: Any, key: str) -> Any:
    if not isinstance(raw, dict) or "matrix" not in raw:
        guess = _misspelt(raw, "matrix") if isinstance(raw, dict) else ""
        raise StudyError(f"{key}{guess}: each [[drive]] needs a matrix and a waveform")
    rest = {name: value for name, value in raw.items() if name != "matrix"}
    return apply(
        key, listed, read.matrix(raw["matrix"], f"{key}.matrix"), _waveform(read, rest, key)
    )


def _bias(read: Reader, raw: Any, key: str) -> Any:
    """A number, a waveform, or a list of them to add."""
    if isinstance(raw, list) and raw:
        terms = [_term(read, term, f"{key}[{count}]") for count, term in enumerate(raw)]
        return apply(key, _sum, *terms)
    return _term(read, raw, key)


def _term(read: Reader, raw: Any, key: str) -> Any:
    return _waveform(read, raw, key) if isinstance(raw, dict) else read.number(raw, key)


def _waveform(read: Reader, raw: Table, key: str) -> Any:
    if "waveform" not in raw:
        raise StudyError(
            f'{key}{_misspelt(raw, "waveform")}: give waveform = "...", and its arguments'
        )
    arguments = dict(raw)
    offer = apply(f"{key}.waveform", registry().find, "waveform", arguments.pop("waveform"))
    return apply(key, _made_waveform, offer.name, read.arguments(offer, arguments, key))


def _measure(read: Reader, name: str, raw: Table) -> Any:
    """(observable, times, options)."""
    key, options = f"measure.{name}", dict(raw)
    if not name.isidentifier():
        raise StudyError(f"{key}: a name is letters, digits and _; rename it")
    offer = apply(key, registry().find, "observable", options.pop("observable", name))
    times = read.numbers(options.pop("times"), f"{key}.times") if "times" in options else None
    options = read.arguments(offer, options, key, own=("times", "observable"), positional=2)
    return apply(key, listed, offer.name, times, options)


def _misspelt(raw: Table, *wanted: str) -> str:
    """The part of a message that points at a key close to one of `wanted`, if there is one."""
    for name in raw:
        if near := difflib.get_close_matches(name.lower(), wanted, 1, 0.75):
            return f".{name} (did you mean {near[0]!r}?)"
    return ""


def _geometry(name: str, arguments: Table) -> Junction:
    return tdlb.geometry(name, **arguments)


def _made_waveform(name: str, arguments: Table) -> Any:
    return tdlb.waveform(name, **arguments)


def _simulation(junction: Junction, bias: Table, settings: Table) -> Any:
    return tdlb.Simulation(junction, bias, **settings)


def _sum(*terms: Any) -> Any:
    return reduce(operator.add, terms)
