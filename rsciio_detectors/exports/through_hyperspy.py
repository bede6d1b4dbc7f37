"""Writing the formats that HyperSpy saves."""

import os
import shutil
from typing import Any

from ..core.io.errors import one_warning
from ..core.io.files import make_absolute
from ..core.io.replacing import name_temporary, replace_files, require_unprotected
from ..core.signal.dictionary import warn_of_results
from ..core.types import Tree
from .gains import is_gain, with_defects_as_zeros


def hyperspy_writes(extension: str) -> bool:
    """Tell whether any plugin of RosettaSciIO writes files with this extension."""
    return any(each["writes"] for each in plugins_for(extension))


def plugins_for(extension: str) -> list[Tree]:
    """Return the plugins of RosettaSciIO that claim an extension."""
    from rsciio import IO_PLUGINS

    return [each for each in IO_PLUGINS if extension in map(str.lower, each["file_extensions"])]


@one_warning
def write_with_hyperspy(path: str, signal: Tree, *, progress: bool | None = None) -> None:
    """Save in one of HyperSpy's formats, and put the result in place once it is whole."""
    import hyperspy.io

    require_unprotected(path)
    folder, name = os.path.split(make_absolute(path))
    if not name.lower().endswith(("hspy", "zspy")):
        warn_of_results(signal)
        signal = with_defects_as_zeros(signal) if is_gain(signal) else signal
    converted: Any = hyperspy.io.dict2signal(signal, lazy=hasattr(signal["data"], "dask"))
    extra = {"show_progressbar": progress} if name.lower().endswith(("hspy", "zspy")) else {}
    # What is moved out of a `tempfile` folder keeps its private permissions on Windows.
    os.mkdir(temporary := name_temporary(os.path.join(folder, name)))
    try:
        converted.save(os.path.join(temporary, name), **extra)
        new = {
            os.path.realpath(os.path.join(folder, written)): os.path.join(temporary, written)
            for written in os.listdir(temporary)
        }
        replace_files(path, new)
    finally:
        shutil.rmtree(temporary, ignore_errors=True)
