"""Writing the formats that HyperSpy saves."""

import os
import tempfile
from typing import Any

from ..core.types import Tree


def hyperspy_writes(extension: str) -> bool:
    """Tell whether any plugin of RosettaSciIO writes files with this extension."""
    from rsciio import IO_PLUGINS

    return any(each["writes"] and extension in each["file_extensions"] for each in IO_PLUGINS)


def write_with_hyperspy(path: str, signal: Tree, *, progress: bool | None = None) -> None:
    """Save in one of HyperSpy's formats, and put the result in place once it is whole."""
    import hyperspy.io

    folder, name = os.path.split(os.path.abspath(path))
    converted: Any = hyperspy.io.dict2signal(signal, lazy=hasattr(signal["data"], "dask"))
    extra = {"show_progressbar": progress} if name.lower().endswith(("hspy", "zspy")) else {}
    with tempfile.TemporaryDirectory(dir=folder, prefix=".", suffix=".tmp") as temporary:
        converted.save(os.path.join(temporary, name), **extra)
        for written in os.listdir(temporary):
            target = os.path.join(folder, written)
            if written.lower().endswith(".zspy") and os.path.isdir(target):
                os.rename(target, os.path.join(temporary, f"{written}.old"))
            os.replace(os.path.join(temporary, written), target)
