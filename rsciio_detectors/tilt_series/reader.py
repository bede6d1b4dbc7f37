"""Reading a tilt series."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.io import limits
from ..core.io.chunking import navigation_chunks
from ..core.io.errors import (
    SALVAGED,
    FormatError,
    OptionError,
    collecting_warnings,
    one_warning,
    salvage_or_raise,
    warn,
)
from ..core.options import kinds
from ..core.options.given import Options, options_of
from ..core.options.option import SIGNAL, Stage
from ..core.options.signatures import show_example, show_options
from ..core.options.table import READING
from ..core.registry import plugins
from ..core.signal.axes import Axis
from ..core.signal.dictionary import signal_dict
from ..core.signal.tilts import ANGLES, follow_tilts
from ..core.types import Array, PathLike, Tree
from .metadata import build_metadata, build_original_metadata, describe_tilt_axis
from .movies import SummedMovie, open_movie
from .series import Series

_PLUGIN = plugins()["TiltSeries"]


def _read_series(filename: PathLike, lazy: bool = False, **keywords: Any) -> list[Tree]:
    """Read a tilt series as the sum of each movie, by rising angle.

    The options apply to each movie. These are EER's, and movies of another format take their own.

    Parameters
    ----------
    filename : str or pathlib.Path
        The mdoc.
    lazy : bool, default False
        Return a dask array, and sum a movie when its tilt is needed.

    Returns
    -------
    list of dict
        One RosettaSciIO signal dictionary.
    """
    lazy = kinds.SWITCH.check(lazy or False, "lazy")
    options = _check_own_options(keywords)
    series = Series.open(filename)
    movies = _open_movies(series, keywords, options.salvage)
    first = next(filter(None, movies))
    dtype = np.result_type(*(movie.lazy_sum.dtype for movie in movies if movie))
    shape = (len(movies), *first.lazy_sum.shape)

    size = math.prod(shape) * dtype.itemsize
    if not lazy and size > limits.EAGER_BYTES:
        warn(
            f"the tilts would take {size / 2**30:.1f} GiB, so the signal is lazy; binning makes it "
            "smaller"
        )
        lazy = True
    if lazy:
        data = _stack_lazily(movies, shape, dtype, options)
    else:
        data = _stack_in_memory(movies, shape, dtype, series, options)

    axes = [Axis(None, len(movies)), *(replace(axis, navigate=False) for axis in first.axes)]
    metadata = build_metadata(series, movies)
    signal = signal_dict(data, axes, metadata, build_original_metadata(series, movies))
    signal["axes"][0] = describe_tilt_axis(series) | {"index_in_array": 0}
    signal["post_process"] = [_watch]
    return [signal]


def _check_own_options(keywords: Tree) -> Options:
    """Check the options that the series itself needs. Its movies' format checks all."""
    known = options_of(_PLUGIN, SIGNAL)
    own = {}
    for name, value in keywords.items():
        if name in known and name in READING and known[name].stage is Stage.FILE:
            own[name] = value
    return Options.check(own, _PLUGIN, SIGNAL)


def _open_movies(series: Series, keywords: Tree, salvage: bool) -> list[SummedMovie | None]:
    """Return the movie of each tilt. After salvage, a missing or unreadable one is None."""
    faults = series.list_missing()
    if faults and not salvage:
        salvage_or_raise(faults, salvage, len(series.tilts) - len(faults), "tilts")
    movies: list[SummedMovie | None] = [None] * len(series.tilts)
    names_by_warning: dict[str, list[str]] = {}
    for number, tilt in enumerate(series.tilts):
        if tilt.path is None:
            continue
        try:
            with collecting_warnings() as messages:
                movie = open_movie(tilt, keywords)
        except FormatError as error:
            if isinstance(error, OptionError) or not salvage:
                raise
            faults.append(FormatError(series.path, str(error), tilt.place))
            continue
        if any(message.startswith(SALVAGED) for message in messages):
            movie = replace(movie, share=math.nan)  # it may have had more frames than were found
        for message in messages:
            names_by_warning.setdefault(message, []).append(tilt.name)
        movies[number] = movie

    _warn_of_movies(names_by_warning)
    if faults:
        salvage_or_raise(faults, salvage, len(movies) - len(faults), "tilts")
    _require_same_pixels(series, movies)
    return movies


def _warn_of_movies(names_by_warning: dict[str, list[str]]) -> None:
    """Give each warning once, however many movies it is about."""
    for message, (name, *others) in names_by_warning.items():
        if others:
            name += f" and {len(others)} more"
        warn(f"{name}: {message}")


def _require_same_pixels(series: Series, movies: list[SummedMovie | None]) -> None:
    first = next(filter(None, movies))
    for tilt, movie in zip(series.tilts, movies, strict=True):
        if movie is not None and _describe_pixels(movie) != _describe_pixels(first):
            cause = (
                f"{tilt.name} has {_describe_pixels(movie)}, but an earlier tilt has "
                f"{_describe_pixels(first)}"
            )
            raise FormatError(series.path, cause, tilt.place)


def _describe_pixels(movie: SummedMovie) -> str:
    y, x = movie.axes
    if not x.units:
        return f"{x.size} x {y.size} pixels"
    return f"{x.size} x {y.size} pixels of {x.scale:.4g} x {y.scale:.4g} {x.units}"


def _stack_lazily(
    movies: list[SummedMovie | None], shape: tuple[int, ...], dtype: Any, options: Options
) -> Any:
    import dask.array as da

    empty = da.zeros(shape[1:], dtype=dtype, chunks=-1)
    data = da.stack([movie.lazy_sum.astype(dtype) if movie else empty for movie in movies])
    if options.chunks == "auto":
        return data
    return data.rechunk(navigation_chunks(options.chunks, shape[:1], shape[1:], dtype))


def _stack_in_memory(
    movies: list[SummedMovie | None],
    shape: tuple[int, ...],
    dtype: Any,
    series: Series,
    options: Options,
) -> Array:
    data = np.zeros(shape, dtype)
    with options.workers.bar(series.path, len(movies), "tilt") as advance:
        for image, movie in zip(data, movies, strict=True):
            if movie is not None:
                image[:] = movie.make_sum()
            advance(1)
    return data


def _watch(signal: Any) -> Any:
    """Let the items of each tilt follow HyperSpy's crop."""
    signal.events.data_changed.connect(_follow_crop, ["obj"])
    return signal


def _follow_crop(obj: Any) -> None:
    node, _, _ = ANGLES.partition(".")
    if not obj.metadata.has_item(ANGLES):
        return
    tree = {node: obj.metadata[node].as_dictionary()}
    follow_tilts(tree, list(obj.axes_manager.as_dictionary().values()))
    delattr(obj.metadata, node)
    obj.metadata.add_dictionary(tree)


_read_series.__name__ = _read_series.__qualname__ = "file_reader"
show_options(_read_series, options_of(_PLUGIN, SIGNAL))
show_example(_read_series, _PLUGIN.specification["reader_example"])
file_reader = one_warning(_read_series)
