"""Reading DEEP files."""

from dataclasses import asdict
from typing import Any, Unpack

from ..core.events.columns import ClusterChoice
from ..core.frames.stack import Stack, load_stack
from ..core.io import limits
from ..core.io.errors import one_warning
from ..core.options.given import FrameKeywords, FrameOptions, positive_integer
from ..core.signal.axes import image_axes
from ..core.signal.metadata import from_format, general, merged
from ..core.signal.sidecar import read_sidecar
from ..core.types import PathLike, Tree
from .source import DEEPFrames


@one_warning
def file_reader(
    filename: PathLike,
    lazy: bool = False,
    *,
    counting: bool = False,
    upsampling: int = 1,
    value_window: tuple[Any, Any] | None = None,
    size_window: tuple[Any, Any] | None = None,
    **options: Unpack[FrameKeywords],
) -> list[Tree]:
    """Read a DEEP file.

    Parameters
    ----------
    filename : str or pathlib.Path
        The file.
    lazy : bool, default False
        Index the file, and return a dask array that decodes frames when they are needed.
    counting : bool, default False
        Count each puddle once, in the pixel that holds its weighted centroid.
    upsampling : int, default 1
        Count on a grid so many times as fine.
    value_window, size_window : tuple, optional
        Keep only the puddles whose total intensity, or number of pixels, is at least the first
        value and below the second. None leaves an end open.
    **options
        The common options of docs/options.md.

    Returns
    -------
    list of dict
        One signal dictionary.
    """
    common = FrameOptions.parse(options)
    upsampling = positive_integer(upsampling, "upsampling")
    if upsampling > 1 and not counting:
        raise ValueError("upsampling places centroids on a finer grid, and needs counting=True")
    source = DEEPFrames.open(
        filename, ClusterChoice.parse(counting, value_window, size_window), common
    )
    if max(source.shape) * upsampling > 2 * limits.FRAME_SIDE:
        raise ValueError(f"upsampling={upsampling} passes {2 * limits.FRAME_SIDE} pixels a side")
    header = {"version": 1} | asdict(source.header)
    mapped = from_format("DEEP", header | {"frames": len(source)})
    stack = Stack(
        source=source.upsampled(upsampling),
        axes=image_axes(source.shape),
        metadata=merged(general(filename, "Intensity"), mapped),
        original_metadata={"DEEP": header},
        upsampling=upsampling,
        new_quantity="Electrons" if counting else None,
        saved=read_sidecar(filename),
    )
    return [load_stack(stack, common, lazy)]
