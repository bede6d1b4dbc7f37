"""Frames as a sparse matrix, for every format that has frames."""

from typing import Any

from scipy.sparse import csr_array, vstack

from .core.frames.stack import Stack
from .core.io.archives import plugin_reading
from .core.io.errors import FormatError, OptionError, one_warning
from .core.io.workers import Workers
from .core.options.given import Options
from .core.options.signatures import show_options_of_all
from .core.options.table import SIGNAL
from .core.reading.opening import contents_of
from .core.reading.sparse import sparse_rows, stack_of
from .core.registry import plugins
from .core.types import PathLike

_NOT_FOR_MATRICES = ("view", "detector", "bin_width", "chunks")


def open_stack(filename: PathLike, file_format: str | None, keywords: Any) -> tuple[Stack, Workers]:
    """Return the frames of a file before any is decoded, and the threads to decode them with."""
    if (plugin := plugin_reading(filename, file_format)) is None:
        cause = f"the extension tells no format; file_format= can name {', '.join(plugins())}"
        raise FormatError(filename, cause)
    if name := next((name for name in _NOT_FOR_MATRICES if name in keywords), None):
        raise OptionError(
            name, f"{name} does not apply to a sparse matrix, which holds whole frames"
        )
    options = Options.checked(keywords, plugin, SIGNAL)
    with plugin.module.file_reader.opened(filename, options) as opened:
        content, *others = contents_of(opened)
        if others:
            raise FormatError(filename, "it holds several signals; pick one, as with subframe=")
        return stack_of(content, options), options.workers


@one_warning
def read_sparse(filename: PathLike, *, file_format: str | None = None, **options: Any) -> csr_array:
    """Read frames as a sparse matrix. Events never become dense frames on the way.

    Parameters
    ----------
    filename : str or pathlib.Path
        The file.
    file_format : str, optional
        The plugin's name, where the extension does not tell it.

    Returns
    -------
    scipy.sparse.csr_array
        The values that the same options give as a signal, with a row for each frame and a column
        for each pixel. Both run along x first.
    """
    return csr_array(vstack(list(sparse_rows(*open_stack(filename, file_format, options))), "csr"))


show_options_of_all(read_sparse, SIGNAL, _NOT_FOR_MATRICES)
