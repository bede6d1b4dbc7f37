"""Writing the formats that HyperSpy saves."""

import atexit
import errno
import os
import shutil
from typing import Any

from ..core.io.errors import FormatError, one_warning
from ..core.io.files import extension_of
from ..core.io.replacing import (
    name_temporary,
    naming_output,
    replace_files,
    require_unprotected,
    resolve_folder,
    resolve_path,
)
from ..core.registry import find_rosettasciio_plugins
from ..core.signal.dictionary import warn_of_results
from ..core.signal.output import require_own_companion
from ..core.types import Tree
from .gains import is_gain, with_defects_as_zeros

_HYPERSPYS_OWN = ("hspy", "zspy")
_HDF5 = ("hspy", "hdf5", "nxs", "emd", "de5")
_ONE_SPECTRUM = ("msa", "ems", "mas", "emsa")
_MEMORY_MAPPED = ("blo", "tvips")


def hyperspy_writes(extension: str) -> bool:
    """Tell whether any plugin of RosettaSciIO writes files with this extension."""
    return any(each["writes"] for each in find_rosettasciio_plugins(extension))


@one_warning
def write_with_hyperspy(path: str, signal: Tree, *, progress: bool | None = None) -> None:
    """Save in one of HyperSpy's formats, and put the result in place once it is whole."""
    import hyperspy.io

    require_unprotected(path)
    extension = extension_of(path)
    if extension not in _HYPERSPYS_OWN:
        warn_of_results(signal)
        signal = with_defects_as_zeros(signal) if is_gain(signal) else signal
    if extension in _ONE_SPECTRUM and signal["data"].ndim > 1:
        cause = f'{extension} holds one spectrum; view="spectrum" sums a map or the events into one'
        raise FormatError(path, cause)
    converted: Any = hyperspy.io.dict2signal(signal, lazy=hasattr(signal["data"], "dask"))
    folder, name = os.path.split(path)
    folder = resolve_folder(folder)
    temporary = name_temporary(os.path.join(folder, name))
    with naming_output(path):
        # What is moved out of a `tempfile` folder keeps its private permissions on Windows.
        os.mkdir(temporary)
        try:
            _save_signal(converted, os.path.join(temporary, name), progress)
            new = {
                resolve_path(os.path.join(folder, written)): os.path.join(temporary, written)
                for written in os.listdir(temporary)
            }
            for written in new:  # some writers choose a name of their own, as in x_000.tvips
                require_own_companion(written, path)
            replace_files(path, new)
        except BaseException:
            # Dask's threads may still be writing chunks of zspy, which makes the folder again.
            atexit.register(shutil.rmtree, temporary, ignore_errors=True)
            raise
        finally:
            shutil.rmtree(temporary, ignore_errors=True)


def _save_signal(signal: Any, path: str, progress: bool | None) -> None:
    """Call `Signal.save`, with the data in a form that the format's writer takes."""
    extension = extension_of(path)
    is_lazy = hasattr(signal.data, "dask")
    keywords = {"show_progressbar": progress} if extension in _HYPERSPYS_OWN else {}
    if extension in _HDF5:
        from .hdf5_guard import guarding_hdf5

        with guarding_hdf5(path) as file:
            if is_lazy:
                signal.data = file.stop_on_failure(signal.data)
            signal.save(path, overwrite=True, **keywords)
        return
    if extension in _MEMORY_MAPPED:
        value_bytes = 1 if extension == "blo" else signal.data.dtype.itemsize
        _require_room(signal.data.size * value_bytes, path)
    elif is_lazy and extension != "zspy" and _fits_format(signal, extension):
        signal.compute(show_progressbar=False)  # the remaining writers take only NumPy's arrays
    for item in ("General.date", "General.time"):
        # Ripple gives an unknown date as an empty text, which the writer of msa tries to parse.
        if extension != "zspy" and signal.metadata.get_item(item) == "":
            delattr(signal.metadata.General, item.removeprefix("General."))
    signal.save(path, **keywords)


def _fits_format(signal: Any, extension: str) -> bool:
    """Tell whether a format holds the signal's dimensions. If not, HyperSpy refuses it unread."""
    axes = signal.axes_manager
    dimensions = [axes.signal_dimension, axes.navigation_dimension]
    written = [plugin["writes"] or [] for plugin in find_rosettasciio_plugins(extension)]
    return any(each is True or dimensions in each for each in written)


def _require_room(size: int, path: str) -> None:
    """Refuse what the disk cannot hold, since a full disk ends a process that writes to a map."""
    if size > shutil.disk_usage(os.path.dirname(path)).free:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), path)
