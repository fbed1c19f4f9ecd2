"""All that can be known of a computation before it runs."""

import os
from collections.abc import Mapping

from .fingerprint import Fingerprint, fingerprint
from .inputs import LIBRARY, Inputs
from .journal import NAME
from .libraries import added_offers, loaded_source, plugin_packages, version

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
    inputs : the libraries and the open files that it refers to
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
            **{package: version(package) for package in ("numpy", "scipy")},
            "the list of plugins": repr([plugin[:2] for plugin in plugins]),
        }
        self.digest = fingerprint((found.digest, parts))
        self.about = {**{k: fingerprint(v) for k, v in parts.items()}, **found.parts}
        self.about[NAME] = name
        self.inputs = Inputs()
        note_use(self.inputs, found)
        self.tells_all = found.libraries <= _SEEN_LIBRARIES and not found.words & _UNSEEN_WORDS


def note_use(inputs: Inputs, found: Fingerprint) -> None:
    for library in sorted(found.libraries - {""}):
        inputs.read(LIBRARY + library)
    for file in sorted(filter(os.path.isfile, found.files)):
        inputs.read(os.path.abspath(file))
