"""Tells installed code from the user's own, and one version of it from another."""

import functools
import hashlib
import importlib.util
import os
import re
import sys
import sysconfig
from importlib import metadata
from pathlib import Path

from ..hooks.registry import Offer, registry

OWN_PACKAGES = ("tdlb_framework", "tdlb_plugins")
_INSTALLED = re.compile(r"(?:site|dist)-packages[/\\]([^/\\.-]+)")
_STANDARD = (sysconfig.get_path("stdlib"), str(Path(sys.base_prefix, "DLLs")))
# Modules known to be installed. A worker sorts thousands of them for each task.
_libraries: dict[str, object] = {}


@functools.lru_cache(2**14)
def library_of(file: str) -> str | None:
    """The installed package that holds a file: "" for Python and tdlb, None for the user's own."""
    if match := _INSTALLED.search(file):
        neither = match[1] in (*OWN_PACKAGES, "__pycache__") or f"-info{os.sep}" in file
        return "" if neither else match[1]
    folders = tuple(folder + os.sep for folder in _STANDARD + _folders(*OWN_PACKAGES))
    return "" if file.startswith(("<frozen", *folders)) else None


def location(module: object) -> str:
    """A module's file, or its folder; "" if it has neither. A lazy module is not woken."""
    try:
        names = object.__getattribute__(module, "__dict__")
        return str(names.get("__file__") or next(iter(names.get("__path__", ())), ""))
    except (AttributeError, TypeError, KeyError):
        return ""


def is_library(name: str | None) -> bool:
    """Whether the module of that name is installed, as opposed to the user's own."""
    package = str(name).partition(".")[0]
    if file := location(sys.modules.get(str(name))) or location(sys.modules.get(package)):
        return package != "__main__" and library_of(file) is not None
    return package in sys.stdlib_module_names


def users_modules() -> dict[str, str]:
    """The location of each imported module of the user's, other than the running script."""
    files = {}
    for name, module in list(sys.modules.items()):
        if _libraries.get(name) is not module and name not in ("__main__", "__mp_main__"):
            if (file := location(module)) and library_of(file) is None:
                files[name] = file
            elif file:
                _libraries[name] = module
    return files


def version(package: str) -> str:
    """The same whether or not the package has been imported; "" if it is absent."""
    try:
        found = metadata.distribution(package)
    except (metadata.PackageNotFoundError, ValueError):  # it is installed under another name
        return _source(package)
    # One installed from a folder or a repository changes without a new number.
    return (
        f"{found.version}+{_source(package)}"
        if found.read_text("direct_url.json")
        else found.version
    )


def added_offers() -> list[Offer]:
    """What plugins offer, other than the built-in ones."""
    added = (offer for offer in registry().offers if not offer.origin.startswith(OWN_PACKAGES))
    return sorted(added, key=lambda offer: (offer.kind, offer.name))


def plugin_packages() -> list[str]:
    """This package, and the installed ones that offer plugins."""
    plugins = registry()
    origins = [offer.origin for offer in added_offers() if offer.origin not in plugins.scripted]
    packages = {re.split(r"\W", origin)[0] for origin in origins}
    return [*OWN_PACKAGES, *sorted(filter(is_library, packages))]


def _source(package: str) -> str:
    roots = list(map(Path, _folders(package)))
    files = [
        f for root in roots for f in ([root] if root.is_file() else sorted(root.rglob("*.py")))
    ]
    text = b"".join(file.read_bytes() for file in files)
    return hashlib.sha256(text).hexdigest()[:12] if files else ""


# Checkouts and plugins change without a new version number. A process keeps what it imported.
loaded_source = functools.cache(_source)


@functools.cache
def _folders(*packages: str) -> tuple[str, ...]:
    found: list[str] = []
    for package in packages:
        try:
            spec = importlib.util.find_spec(package)
        except (ImportError, ValueError):
            continue
        if spec is not None:
            found += spec.submodule_search_locations or filter(None, [spec.origin])
    return tuple(found)
