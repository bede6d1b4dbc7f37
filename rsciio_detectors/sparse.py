"""Frames as a sparse matrix, for every format that has frames."""

from typing import Any

from scipy.sparse import csr_array, vstack

from .core.execute.images import prepare_images
from .core.execute.sparse import make_sparse_rows
from .core.io.errors import one_warning
from .core.options.given import Options
from .core.options.option import MATRIX
from .core.options.signatures import show_options_of_all
from .core.routes.opening import plan_one, require_plugin
from .core.types import PathLike


@one_warning
def read_sparse(filename: PathLike, *, file_format: str | None = None, **options: Any) -> csr_array:
    """Read frames as a sparse matrix. Events are never expanded into dense frames.

    Parameters
    ----------
    filename : str or pathlib.Path
        The file to read.
    file_format : str, optional
        The format's name, if the extension does not identify it.

    Returns
    -------
    scipy.sparse.csr_array
        The values that ``hs.load`` gives with the same options, with one row per frame and one
        column per pixel. Pixel (y, x) is column ``y * width + x``, and the positions of a scan are
        numbered in the same way.

    Examples
    --------
    >>> from rsciio_detectors import read_sparse
    >>> matrix = read_sparse("simulated_lattice.eer")  # 240 frames of 256 x 256 pixels
    >>> matrix.shape
    (240, 65536)
    """
    checked = Options.check(options, require_plugin(filename, file_format), MATRIX)
    with plan_one(filename, checked) as plan:
        rows = list(make_sparse_rows(prepare_images(plan), plan.workers))
    return csr_array(vstack(rows, "csr"))


show_options_of_all(read_sparse, MATRIX)
