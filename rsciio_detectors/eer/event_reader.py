"""The events of an EER movie as columns."""

from ..core.events.columns import EventStream, stream_frames
from ..core.options.given import FrameOptions, one_of
from ..core.types import PathLike
from .correction import Turn
from .movie import Movie


def open_events(
    filename: PathLike, *, upsampling: int = 1, orient: bool = False, **options: object
) -> EventStream:
    """Open a movie for `read_events` or `iter_events`."""
    common = FrameOptions.for_events(options)
    one_of(upsampling, (1, 2, 4), "upsampling")
    movie = Movie.open(filename, common.salvage, common.workers).upsampled(int(upsampling))
    turn = Turn.of(movie.node["orientation"], filename) if orient else Turn()
    return stream_frames(movie.source, lambda part: turn.move(part.events(), part.shape), common)
