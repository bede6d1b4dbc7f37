"""Telling a movie's dialect, which its tags leave open, by decoding some frames in each."""

from dataclasses import replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ..core.io.errors import warn
from ..core.io.limits import MiB
from .source import CODING_8_BITS, EERFrames

# The most that is decoded to tell the dialect.
_TRIAL_BYTES = 8 * MiB
_TRIAL_FRAMES = 256


class _Fit(IntEnum):
    """How well a frame decodes in a dialect."""

    DAMAGED = 0
    DATA_LEFT_OVER = 1
    EXACT = 2


class _Trial(NamedTuple):
    fit: _Fit
    pixels: bytes


def detect_dialect(frames: EERFrames) -> EERFrames:
    """Return the source with the dialect in which frames end where their data end."""
    candidates = _list_dialects(frames)
    within_budget = np.cumsum(frames.stored_bytes()) < _TRIAL_BYTES
    trial_frames = min(len(frames), _TRIAL_FRAMES, 1 + int(within_budget.sum()))
    events_differ = False
    for row in range(trial_frames):
        if len(candidates) == 1:
            break
        trials = [_try_frame(source.take(slice(row, row + 1))) for source in candidates]
        best = max(trial.fit for trial in trials)
        if best == _Fit.DAMAGED:
            continue
        pairs = zip(candidates, trials, strict=True)
        candidates = [source for source, trial in pairs if trial.fit == best]
        readings = {trial.pixels for trial in trials if trial.fit == best}
        if len(readings) > 1:
            events_differ = True
    if events_differ and len(candidates) > 1:
        warn(
            "the frames are valid both with and without four unused bits after an escape code; "
            "they are read in the vendor's dialect"
        )
    return candidates[0]


def _list_dialects(frames: EERFrames) -> list[EERFrames]:
    """Return the source in each dialect that its tags allow. The vendor's comes first."""
    dialects = [replace(frames, padded_escapes=False, separate_strips=False)]
    if (frames.index["coding"] == CODING_8_BITS).all():
        dialects += [replace(each, padded_escapes=True) for each in dialects]
    _, strips = frames.index["sizes"].shape
    if strips > 1:
        dialects += [replace(each, separate_strips=True) for each in dialects]
    return dialects


def _try_frame(frames: EERFrames) -> _Trial:
    """Decode the one frame of the source. It fits exactly if only zeros follow its end."""
    from .kernels import BIT, LAST_BIT, LAST_PIXEL, PIXEL

    streams = frames.read_streams()
    events = frames.decode_events(streams)
    (strips,) = streams.states
    if (strips[:, PIXEL] != strips[:, LAST_PIXEL]).any():
        return _Trial(_Fit.DAMAGED, b"")
    for state in strips:
        first_unused_byte = int(state[BIT] + 7) // 8
        end = int(state[LAST_BIT]) // 8
        if streams.data[first_unused_byte:end].any():
            return _Trial(_Fit.DATA_LEFT_OVER, events.pixels.tobytes())
    return _Trial(_Fit.EXACT, events.pixels.tobytes())
