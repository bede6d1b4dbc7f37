"""Reading txt, pbf and pmf files."""

from typing import Any, Unpack

from ...core.io.errors import one_warning
from ...core.options.given import FrameKeywords, FrameOptions, frame_shape_option
from ...core.signal.sidecar import read_sidecar
from ...core.types import PathLike, Tree
from ..pixet.subframes import chosen, load_subframes
from . import locate
from .contents import open_frames
from .series import gathered


@one_warning
def file_reader(
    filename: PathLike,
    lazy: bool = False,
    *,
    subframe: str | None = None,
    series: bool = False,
    calibration: PathLike | None = None,
    mask: Any = None,
    frame_shape: tuple[int, int] | None = None,
    dtype: Any = None,
    **options: Unpack[FrameKeywords],
) -> list[Tree]:
    """Read Timepix frames, as text or binary, dense or sparse.

    Parameters
    ----------
    filename : str or pathlib.Path
        The data file or its dsc.
    lazy : bool, default False
        Return dask arrays, and decode frames when they are needed.
    subframe : str, optional
        Return this subframe only, such as "ToT".
    series : bool, default False
        Gather the files whose names differ only in their last number into one stack.
    calibration : str or pathlib.Path, optional
        The device's XML or a folder of four matrices, to convert ToT to keV.
    mask : str, pathlib.Path or array, optional
        Pixels to set to zero: those that are True, or 0 in a mask matrix or bpc.
    frame_shape : tuple of int, optional
        The height and width, for a file without a dsc.
    dtype : numpy.dtype or str, optional
        The type of a pixel, for a file without a dsc.
    **options
        The common options of docs/options.md.

    Returns
    -------
    list of dict
        A signal dictionary for each subframe.
    """
    common = FrameOptions.parse(options)
    shape, data = frame_shape_option(frame_shape), locate.data_file(filename)
    if series:
        paths, files = locate.series_of(data), []
        with common.workers.bar(str(data), len(paths), "file") as advance:
            for path in paths:
                files.append(open_frames(path, shape, dtype, common))
                advance(1)
        subframes = gathered(files)
    else:
        subframes = open_frames(data, shape, dtype, common)
    saved = None if series or len(subframes) > 1 else read_sidecar(data, locate.dsc_file(data))
    names = chosen((each.name for each in subframes), subframe, data)
    subframes = [each for each in subframes if each.name in names]
    return load_subframes("TimepixFrames", data, subframes, common, lazy, calibration, mask, saved)
