"""What may come back from a truncated file: a part of the whole file's data, and nothing else."""

import numpy as np

from ..core.registry import plugins
from ..core.types import Array
from ..events import read_events
from .example import Example


def assert_part_of_data(example: Example, data: Array, is_salvaged: bool) -> None:
    """Compare what a truncated file gave with the example's data."""
    shape = example.data.shape[-2:]
    if data.shape[-2:] != shape:
        # A few zeros of a text without a header are a valid file, of some other shape.
        assert not data.any(), "the frames of the truncated file have another shape"
        return
    frames = data.reshape(-1, *shape)
    whole_frames = example.data.reshape(-1, *shape)
    assert len(frames) <= len(whole_frames), "the truncated file has more frames"
    if "time" in plugins()[example.plugin].narrow(example.path).features:
        # Events are only nearly in the order of their times, so any frame may have lost some.
        assert (frames <= whole_frames[: len(frames)]).all(), "the truncated file has more counts"
        return

    # Some formats cannot detect truncation within a frame. If detected, it is dropped.
    may_be_partial = not is_salvaged
    later_frames = list(whole_frames)
    for number, frame in enumerate(frames):
        matches = [np.array_equal(frame, whole, equal_nan=True) for whole in later_frames]
        if not any(matches) and may_be_partial:
            matches = [_is_partial(frame, whole) for whole in later_frames]
            may_be_partial = False
        assert any(matches), f"frame {number} of the truncated file is not in the whole file"
        later_frames = later_frames[matches.index(True) + 1 :]


def _is_partial(frame: Array, whole: Array) -> bool:
    """Tell whether a frame only lacks pixels, apart from one number that may have lost digits."""
    return bool(np.count_nonzero((frame != whole) & (frame != 0)) <= 1)


def assert_first_events(example: Example, salvage: bool) -> None:
    """Compare the events of a truncated file that have times with the example's first ones."""
    found = read_events(example.path, file_format=example.plugin, salvage=salvage)
    count = len(found["x"])
    for name, values in example.events.items():
        np.testing.assert_array_equal(found[name], values[:count], err_msg=name)
