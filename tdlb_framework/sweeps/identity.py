"""All that can be known of a computation before it runs."""

import os
from collections.abc import Mapping
from functools import cached_property

import numpy as np
import scipy

from .fingerprint import Fingerprint, fingerprint
from .inputs import LIBRARY, Inputs
from .journal import NAME
from .libraries import added_offers, loaded_source, plugin_packages

# These libraries open files only in ways that are noted. Another may read them from C.
_SEEN_LIBRARIES = {"", "numpy", "scipy", "xarray", "h5py", "h5netcdf"}
# Code that mentions one of these may depend on something that is not noted.
_UNSEEN_WORDS = {
    "environ", "getenv", "argv", "subprocess", "system", "popen", "ctypes", "glob", "rglob",
    "listdir", "scandir", "iterdir", "socket", "urllib", "eval", "exec", "globals", "import_module",
    "open_dataset", "load_dataset", "open_dataarray", "load_dataarray",
}  # fmt: skip


class Identity:
    """Of a function with the plugins on offer, and with any other `parts`.

    Attributes
    ----------
    digest : names the folder of its points
    about : its name and a digest of each part, to say later what has changed
    tells_all : whether it has no code that could read something unnoticed
    """

    def __init__(self, name: str, function: object, parts: Mapping[str, str] | None = None) -> None:
        plugins = [(offer.kind, offer.name, offer.function) for offer in added_offers()]
        found = Fingerprint((function, plugins))
        for variable in found.generators:
            raise TypeError(
                f"store= cannot resume this function: {variable} is a generator, so a point "
                "depends on those before it; make it a list, or run without store="
            )
        packages = plugin_packages()
        parts = {
            **(parts or {}),
            **{package: loaded_source(package) for package in packages},
            "NumPy": np.__version__,
            "SciPy": scipy.__version__,
            "the list of plugins": repr([plugin[:2] for plugin in plugins]),
        }
        self.digest = fingerprint((found.digest, parts))
        self.about = {**{k: fingerprint(v) for k, v in parts.items()}, **found.parts}
        self.about[NAME] = name
        self._found = found
        self.tells_all = found.libraries <= _SEEN_LIBRARIES and not found.words & _UNSEEN_WORDS

    @cached_property
    def inputs(self) -> Inputs:
        """At first, the libraries and the open files that it refers to."""
        inputs = Inputs()
        note_use(inputs, self._found)
        return inputs


def note_use(inputs: Inputs, found: Fingerprint) -> None:
    for library in sorted(found.libraries - {"", "numpy", "scipy"}):
        inputs.read(LIBRARY + library)
    for file in sorted(filter(os.path.isfile, found.files)):
        inputs.read(os.path.abspath(file))
