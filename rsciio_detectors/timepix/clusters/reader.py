"""Reading clog and plog files."""

from dataclasses import replace
from typing import Any, Literal, Unpack

import numpy as np

from ...core.frames.stack import Stack, load_stack
from ...core.io.errors import one_warning
from ...core.options.given import FrameKeywords, FrameOptions, one_of
from ...core.signal.metadata import of_selected_frames, storable
from ...core.signal.sidecar import read_sidecar
from ...core.types import Array, PathLike, Quantity, Tree
from ...core.views.spectra import VIEWS, Bins, load_spectra
from ..pixet.dsc import read_info
from ..pixet.items import lookup
from ..pixet.metadata import ENERGY, LENGTH_UNIT, metadata_of, pixel_axes
from .source import LogFrames

PLUGIN = "TimepixClusters"
EPOCHS = (9e8, 4.2e9)
"""A first start in this range is a date in seconds. Any other counts nanoseconds."""


@one_warning
def file_reader(
    filename: PathLike,
    lazy: bool = False,
    *,
    view: Literal["image", "spectrum", "spectrum_image"] = "image",
    weight: Literal["tot", "energy"] | None = None,
    bin_width: Quantity = None,
    counting: bool = False,
    value_window: tuple[Any, Any] | None = None,
    energy_window: tuple[Quantity, Quantity] | None = None,
    size_window: tuple[Any, Any] | None = None,
    calibration: PathLike | None = None,
    mask: Any = None,
    frame_shape: tuple[int, int] | None = None,
    **options: Unpack[FrameKeywords],
) -> list[Tree]:
    """Read a log of clusters or of pixels.

    Parameters
    ----------
    filename : str or pathlib.Path
        The clog or plog file.
    lazy : bool, default False
        Index the file, and return a dask array that decodes frames when they are needed.
    view : {"image", "spectrum", "spectrum_image"}, default "image"
        The frames; one spectrum; or a spectrum for each pixel.
    weight : {"tot", "energy"}, optional
        What an image sums. By default it is the values, in keV with a calibration, and if counting
        it is one for each cluster.
    bin_width : str, pint.Quantity or int, optional
        The width of a spectrum's bins: by default 1 keV, or one count of ToT.
    counting : bool, default False
        Take each cluster once, at its weighted centroid.
    value_window, size_window : tuple, optional
        Keep only the clusters whose summed value, or number of pixels, is at least the first value
        and below the second. None leaves an end open.
    energy_window : tuple, optional
        Keep only the pixels, or if counting the clusters, with these energies.
    calibration : str or pathlib.Path, optional
        The device's XML or a folder of four matrices, to convert ToT to keV.
    mask : str, pathlib.Path or array, optional
        Pixels to leave out: those that are True, or 0 in a mask matrix or bpc.
    frame_shape : tuple of int, optional
        The height and width. By default they are the whole chips that hold all pixels.
    **options
        The common options of docs/options.md.

    Returns
    -------
    list of dict
        One signal dictionary.
    """
    common = FrameOptions.parse(options)
    one_of(view, VIEWS, "view")
    one_of(weight, (None, "tot", "energy"), "weight")
    if (weight if view != "image" else bin_width) is not None:
        raise ValueError("weight applies to images, and bin_width to spectra")
    info, saved = read_info(filename).tree(), read_sidecar(filename)
    source, contents = LogFrames.open(
        filename,
        common,
        lookup(info, "ChipboardID"),
        counting=counting,
        value_window=value_window,
        energy_window=energy_window,
        size_window=size_window,
        calibration=calibration,
        mask=mask,
        frame_shape=frame_shape or (saved and saved.frame_shape),
    )
    node, starts = _node(info, contents.headings, source.log.preamble())
    if (weight == "energy" and not source.is_energy) or (weight == "tot" and source.has_fractions):
        raise ValueError(
            f"the log has no {weight}: its values are {'keV' if weight == 'tot' else 'ToT'}"
        )
    column = "value" if weight == "tot" else source.measure if weight or not counting else None
    quantity = "Counts" if column is None or view != "image" else "ToT"
    if quantity == "ToT" and source.is_energy and weight != "tot":
        quantity = ENERGY
    metadata = metadata_of(PLUGIN, node, filename, quantity, len(source))
    if source.calibration:
        metadata["Acquisition_instrument"]["Detector"]["calibration"] = source.calibration.summary()

    if view != "image":
        frames = common.frame_range(len(source))
        part = source.take(slice(frames.start, frames.stop))
        bins = Bins.make(source.is_energy, bin_width, source.energy_window)
        trees = of_selected_frames(metadata, len(source), len(part)), {PLUGIN: node}
        common = replace(common, first_frame=None, last_frame=None)
        return [
            load_spectra(view, part.samples, bins, source.shape, source.path, trees, common, lazy)
        ]
    stack = Stack(
        source=source.weighted(column, contents),
        axes=pixel_axes(source.shape),
        metadata=metadata,
        original_metadata={PLUGIN: node},
        starts=starts,
        length_unit=LENGTH_UNIT,
        new_quantity=quantity if counting or column != "value" else None,
        saved=saved,
    )
    return [load_stack(stack, common, lazy)]


def _node(info: Tree, headings: Array, preamble: list[str]) -> tuple[Tree, Array]:
    """Return the headings as items, and the frames' starts in seconds."""
    numbers, starts, durations = headings.T.copy()
    # Times from hits are whole ticks of 25/16 ns, which a date with its microseconds rarely is.
    with np.errstate(all="ignore"):
        is_date = EPOCHS[0] <= starts[0] < EPOCHS[1] and (
            durations.any() or (starts % 1.5625).any()
        )
    columns = {"Frame number": numbers.astype(np.int64), "Acq time": durations}
    columns["Start time" if is_date else "Start time (ns)"] = starts
    varying = [name for name, values in columns.items() if (values != values[0]).any()]
    node = {
        name: values if name in varying else values[0].item() for name, values in columns.items()
    }
    kinds = {name: "u32[1]" if name == "Frame number" else "double[1]" for name in columns}
    node |= {"per_frame": varying, "item_types": info.get("item_types", {}) | kinds}
    return info | node | ({"preamble": storable(preamble)} if preamble else {}), starts / (
        1 if is_date else 1e9
    )
