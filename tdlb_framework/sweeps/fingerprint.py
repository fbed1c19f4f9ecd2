"""A digest of a computation that is the same in every process, and changes when it does.

The user's code counts by its bytecode and all that it refers to. An installed library counts
by its name and version.
"""

import copyreg
import dis
import enum
import functools
import hashlib
import importlib
import importlib.util
import io
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import scipy

from ..hooks.registry import registry
from ..model.junction import Junction

OWN_PACKAGES = ("tdlb_framework", "tdlb_plugins")
# Objects from these packages report or coordinate. Their state is not part of a result.
_BYSTANDERS = {
    "_thread", "threading", "logging", "multiprocessing", "concurrent", "queue", "_queue",
    "distributed", "tqdm", "rich", "matplotlib", "IPython", "ipykernel", "_abc", "_contextvars",
}  # fmt: skip
_BOOKKEEPING = {
    "__dict__", "__weakref__", "__doc__", "__module__", "__slotnames__", "__firstlineno__",
    "__annotations__", "__dataclass_fields__", "__dataclass_params__", "__orig_bases__",
    "__annotate_func__", "__annotations_cache__",
}  # fmt: skip


def fingerprint(value: object, lenient: bool = False) -> str:
    """Raises TypeError for an object whose state cannot be read, unless `lenient`."""
    walk = _Walk(lenient)
    try:
        walk.add(value, getattr(value, "__name__", "a swept value"))
    except RecursionError:
        raise TypeError(
            "store= cannot tell whether the function has changed: it uses data nested too "
            "deeply; build them inside the function, or run without store="
        ) from None
    return walk.hash.hexdigest()[:32]


def surroundings() -> str:
    """What any point may depend on: this package, its libraries, and the plugins on offer."""
    offers = sorted(registry().offers, key=lambda offer: (offer.kind, offer.name))
    walk = _Walk(lenient=True)
    # An author reinstalls a plugin without changing its version, so read its code.
    walk.opened = {_package(getattr(offer.function, "__module__", "")) for offer in offers}
    walk.opened -= {*OWN_PACKAGES, *sys.stdlib_module_names, "numpy", "scipy"}
    added = [offer for offer in offers if not offer.origin.startswith(OWN_PACKAGES)]
    walk.add([(offer.kind, offer.name, offer.function) for offer in added], "plugins")
    walk.add([_own_source(), np.__version__, scipy.__version__], "versions")
    return walk.hash.hexdigest()[:32]


def is_library(name: str | None) -> bool:
    """Whether the module of that name is installed, as opposed to the user's own."""
    package = _package(name)
    if package in OWN_PACKAGES:
        return True
    module = sys.modules.get(name or "")
    file = getattr(module, "__file__", None) or next(iter(getattr(module, "__path__", [])), None)
    if not isinstance(file, str):
        return package in sys.stdlib_module_names
    return package != "__main__" and _is_installed(file)


def _is_installed(file: str) -> bool:
    return "site-packages" in file or "dist-packages" in file or file.startswith(_standard())


@functools.cache
def _standard() -> tuple[str, ...]:
    return sysconfig.get_path("stdlib"), str(Path(sys.base_prefix, "DLLs"))


def _package(name: str | None) -> str:
    return str(name).partition(".")[0]


@functools.cache
def _own_source() -> bytes:
    """A checkout changes between releases, so the version number is not enough."""
    digest = hashlib.sha256()
    for name in OWN_PACKAGES:
        spec = importlib.util.find_spec(name)
        for folder in (spec.submodule_search_locations or []) if spec else []:
            for file in sorted(Path(folder).rglob("*.py")):
                digest.update(file.read_bytes())
    return digest.digest()


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


class _Walk:
    """Feeds an object graph to a hash. `path` names the object, for the error message."""

    def __init__(self, lenient: bool) -> None:
        self.hash = hashlib.sha256()
        self.lenient = lenient
        self.opened: set[str] = set()
        # Holding each object keeps its id from being reused.
        self.seen: dict[int, tuple[int, object]] = {}

    def text(self, *parts: object) -> None:
        self.hash.update(ascii(parts).encode())

    def installed(self, module: str | None) -> bool:
        return _package(module) not in self.opened and is_library(module)

    def by_name(self, module: str | None, name: str) -> None:
        self.text(module, name, getattr(sys.modules.get(_package(module)), "__version__", None))

    def add(self, value: Any, path: str) -> None:
        kind = type(value)
        if value is None or value is ... or kind in (bool, int, float, complex, str):
            return self.text(value)
        if kind in (bytes, bytearray):
            self.text(len(value))
            return self.hash.update(value)
        if kind is not tuple and kind is not frozenset:
            if id(value) in self.seen:
                return self.text("again", self.seen[id(value)][0])
            self.seen[id(value)] = len(self.seen), value
        self.text(kind.__name__)
        if kind in (list, tuple):
            self.text(len(value))
            for item in value:
                self.add(item, path)
        elif kind is dict or kind.__name__ == "mappingproxy":
            self.mapping(value, path)
        elif kind in (set, frozenset):
            self.text(sorted(fingerprint(item, self.lenient) for item in value))
        elif kind in (np.ndarray, np.memmap) and not value.dtype.hasobject:
            self.text(str(value.dtype), value.shape)
            self.add(value.tobytes(), path)
        elif isinstance(value, Junction):
            self.add(value.__reduce__()[1][1:], path)  # all but its random token
        else:
            self.program(value, path)

    def mapping(self, entries: Mapping[Any, Any], path: str) -> None:
        self.text(len(entries))
        for key, item in list(entries.items()):
            self.add(key, path)
            self.add(item, f"{path} → {key}" if isinstance(key, str) else path)

    def program(self, value: Any, path: str) -> None:
        """Code in all its forms; anything else is an instance."""
        if isinstance(value, FunctionType):
            self.function(value, path)
        elif isinstance(value, CodeType):
            counts = (value.co_argcount, value.co_kwonlyargcount, value.co_flags)
            names = (value.co_names, value.co_varnames, value.co_freevars)
            self.add((value.co_code, value.co_exceptiontable, value.co_consts, counts, names), path)
        elif isinstance(value, ModuleType):
            self.module(value, path)
        elif isinstance(value, type):
            self.cls(value, path)
        elif isinstance(value, MethodType | BuiltinFunctionType):
            self.add((getattr(value, "__func__", value.__name__), value.__self__), path)
        elif isinstance(value, property):
            self.add((value.fget, value.fset), path)
        elif isinstance(value, functools.cached_property):
            self.add(value.func, path)
        elif isinstance(value, enum.Enum):
            self.add((value.name, value.value), path)
        elif isinstance(value, staticmethod | classmethod):
            self.add(value.__func__, path)
        elif _package(type(value).__module__) == "numba" and hasattr(value, "py_func"):
            self.add(value.py_func, path)  # its dispatcher holds a random token
        else:
            # lru_cache and its kin pickle as a bare name.
            self.add(getattr(value, "__dict__", {}).get("__wrapped__"), path)
            self.instance(value, path)

    def function(self, function: FunctionType, path: str) -> None:
        code, scope = function.__code__, function.__globals__
        installed = self.installed(scope.get("__name__"))
        if installed:
            self.by_name(scope.get("__name__"), code.co_qualname)
            if "<locals>" not in code.co_qualname:
                return
        cells = {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            try:
                cells[name] = cell.cell_contents
            except ValueError:  # not yet assigned
                continue
        lenient, self.lenient = self.lenient, self.lenient or installed
        self.add((code, function.__defaults__, function.__kwdefaults__, cells), path)
        self.mapping({key: item for key, item in vars(function).items() if key[:2] != "__"}, path)
        self.lenient = lenient
        if installed:
            return
        used: dict[str, object] = {}
        for step in _instructions(code):
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in scope:
                if step.argval != "__file__":
                    used[step.argval] = scope[step.argval]
            elif step.opname == "IMPORT_NAME":
                used[f"import {step.argval}"] = _users_module(step.argval, scope)
        self.mapping(used, path)

    def module(self, module: ModuleType, path: str) -> None:
        if self.installed(module.__name__):
            return self.by_name(module.__name__, "")
        file = getattr(module, "__file__", None)
        if file and not file.endswith((".py", ".pyc")) and Path(file).is_file():
            return self.add(Path(file).read_bytes(), path)  # a compiled extension
        # Much of a module has nothing to do with the function, and must not stop the sweep.
        lenient, self.lenient = self.lenient, True
        self.mapping({key: item for key, item in vars(module).items() if key[:2] != "__"}, path)
        self.lenient = lenient

    def cls(self, cls: type, path: str) -> None:
        if self.installed(cls.__module__):
            return self.by_name(cls.__module__, cls.__qualname__)
        self.add((cls.__name__, cls.__bases__), path)
        lenient, self.lenient = self.lenient, True
        self.mapping(
            {key: item for key, item in vars(cls).items() if key not in _BOOKKEEPING}, path
        )
        self.lenient = lenient

    def instance(self, value: Any, path: str) -> None:
        """What pickle would save of it. Nothing is pickled, or loaded."""
        kind = type(value)
        output = isinstance(value, io.IOBase) and (value.closed or value.writable())
        if output or _package(kind.__module__) in _BYSTANDERS:
            return
        if _package(kind.__module__) == "kwant" and hasattr(value, "canonical_repr"):
            # A site family also keeps the hash of this text, which differs in each process.
            return self.text(value.canonical_repr, value.norbs)
        try:
            reducer = copyreg.dispatch_table.get(kind)
            parts = reducer(value) if reducer else value.__reduce_ex__(4)
        except Exception as error:
            if self.lenient:
                return
            raise TypeError(
                f"store= cannot tell whether the function has changed: {path} is a "
                f"{kind.__qualname__}, whose state cannot be read ({error}); make or open it "
                "inside the function, or run without store="
            ) from None
        if isinstance(parts, str):
            return self.by_name(getattr(value, "__module__", kind.__module__), parts)
        self.add((kind, *parts[:3], *(list(items or ()) for items in parts[3:5])), path)


def _users_module(name: str, scope: Mapping[str, Any]) -> ModuleType | None:
    """The module behind an import inside a function, if it is the user's own."""
    for full in (name, ".".join(filter(None, (scope.get("__package__"), name)))):
        try:
            if _package(full) not in sys.modules:
                spec = importlib.util.find_spec(_package(full))
                if spec is None or _package(full) in sys.stdlib_module_names:
                    continue
                if _is_installed(spec.origin or "") or _package(full) in OWN_PACKAGES:
                    return None
            elif is_library(_package(full)):
                return None
            return importlib.import_module(full)
        except (ImportError, ValueError):
            continue
    return None
