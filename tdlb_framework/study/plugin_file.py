"""Loads a user's plugin file. Only the command line names one; a study file cannot."""

import sys
import traceback
from pathlib import Path
from types import ModuleType

from ..files.access import PathLike, readable
from ..hooks.registry import register


def load_plugin(path: PathLike) -> None:
    """Run the file as a module and register it. It can import the modules beside it."""
    file = readable(path).resolve()
    name = file.stem if file.stem.isidentifier() else "plugin"
    # A file called signal.py must not take the place of the module of that name.
    name = f"{name}_file"
    while getattr(sys.modules.get(name), "__file__", str(file)) != str(file):
        name += "_"
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(file)
    if str(file.parent) not in sys.path:
        sys.path.append(str(file.parent))
    try:
        # From the source: cached bytecode misses an edit made within the same second.
        exec(compile(file.read_bytes(), file, "exec", dont_inherit=True), vars(module))
        register(module)
    except (Exception, SystemExit) as error:
        del sys.modules[name]
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if Path(frame.filename) == file]
        where = f"{path}, line {lines[-1]}" if lines else path
        raise ValueError(f"{where}: {type(error).__name__}: {error}") from error
