"""Working out what a data file holds, with its dsc or without."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from ...core.frames.source import find_intact_frames, mark_intact
from ...core.io import limits
from ...core.io.errors import OptionError, warn
from ...core.io.files import DataFile
from ...core.options.given import Options
from ...core.text.characters import TextFile
from ..pixet.dsc import Description, FrameType, read_dsc
from ..pixet.items import Items
from ..pixet.subframes import Subframe, name_in_file
from . import locate
from .binary_index import index_binary
from .found import FoundFrames
from .text_index import index_text_with_dsc, index_text_without_dsc

_SAMPLE_CHARACTERS = 8192
_TABLE_CHARACTERS = b'0123456789 \t\r\n.,;-+#"eE'
# A text may have one odd character in N.
_TOLERANCE = 16
_UTF16_TOLERANCE = 128


def open_frames(
    data: Path, shape: tuple[int, int] | None, dtype: DTypeLike | None, options: Options
) -> list[Subframe]:
    """Return the subframes of a data file, in the order in which they first appear.

    `shape` and `dtype` are the user's options, which stand in for a missing dsc.
    """
    text = TextFile.at(data)
    dsc = _read_description(data, text.file, options.salvage)
    if dsc is not None and shape not in (None, dsc.types[0].shape):
        cause = f"frame_shape={shape} differs from the dsc's {dsc.types[0].shape}"
        raise OptionError("frame_shape", cause)
    if not _is_text(text, dsc, dtype):
        found = index_binary(text.file, dsc, shape, dtype, options.salvage)
    elif dsc is None:
        found = index_text_without_dsc(text, shape, dtype, options)
    else:
        found = index_text_with_dsc(text, dsc, options)

    items = dsc.items if dsc else Items(0, {})
    groups = _group_frames(found, items)
    limits.require_at_most(len(groups), limits.ITEM_KINDS, "the number of subframes", data)
    subframes = []
    for (name, kind), numbers in groups.items():
        rows = np.array(numbers)
        source = found.make_source(kind, found.index[rows])
        intact = None
        if options.salvage:
            intact = mark_intact(find_intact_frames(source, options.workers), len(rows))
            source = source.take(intact)
            rows = rows[intact]
        title = None
        if len(groups) > 1:
            title = f"{data.stem} {name or kind.name}"
        subframe_name = name or name_in_file(data)
        subframes.append(Subframe(subframe_name, source, items.take(rows), title, intact))
    return subframes


def _group_frames(
    found: FoundFrames, items: Items
) -> dict[tuple[str | None, FrameType], list[int]]:
    """Return the numbers of the frames that have each frame name and type."""
    names = items.texts("Frame name")
    groups: dict[tuple[str | None, FrameType], list[int]] = {}
    for number, kind in enumerate(found.types[: len(found.index)]):
        if number < items.count:
            key = (names[number], kind)
        elif groups:
            key = next(iter(groups))  # a frame without items joins the first subframe
        else:
            key = (None, kind)
        groups.setdefault(key, []).append(number)
    return groups


def _read_description(data: Path, file: DataFile, salvage: bool) -> Description | None:
    """Return the dsc of a data file, with what it omits filled in, or None if there is none."""
    path = locate.find_dsc(data)
    if path is None:
        return None
    dsc = read_dsc(path, salvage)
    if not dsc.items.by_name and (main_path := locate.find_main_dsc(data)):
        main_items = read_dsc(main_path, salvage).items
        if main_items.count == len(dsc.types):
            dsc = replace(dsc, items=main_items)
    described = len(dsc.types)
    if dsc.stated_count == described or _counts_whole_frames(dsc):
        return dsc
    warn(f"the dsc counts {dsc.stated_count} frames, but describes {described}")
    are_alike = len(set(dsc.types)) == 1 and len(set(dsc.items.texts("Frame name"))) == 1
    most_frames = min(file.size + 1, limits.FRAMES)
    if are_alike and described < dsc.stated_count <= most_frames:
        # The frames that it does not describe are taken to be like those that it does.
        return replace(dsc, types=[dsc.types[0]] * dsc.stated_count)
    return dsc


def _counts_whole_frames(dsc: Description) -> bool:
    """Tell whether the header counts each set of subframes once, as Pixet's does for ONEFILE."""
    records = list(zip(dsc.items.texts("Frame name"), dsc.types, strict=True))
    subframes = list(dict.fromkeys(records))
    if len(subframes) * dsc.stated_count != len(records):
        return False
    return records == subframes * dsc.stated_count


def _is_text(text: TextFile, dsc: Description | None, dtype: DTypeLike | None) -> bool:
    """Tell text from binary data by the content, since the dsc's A or B can be wrong."""
    sample = text.read(0, _SAMPLE_CHARACTERS)
    says_binary = dsc.says_binary if dsc else dtype is not None
    if not sample:
        return not says_binary
    if not says_binary:
        controls = sum(byte < 32 and byte not in b"\t\r\n" for byte in sample)
        return controls <= len(sample) // _TOLERANCE
    # Small binary values can look like UTF-16, and a constant frame like one long word.
    is_utf16 = text.unit != "u1"
    tolerance = _UTF16_TOLERANCE if is_utf16 else _TOLERANCE
    odd_characters = len(sample.translate(None, _TABLE_CHARACTERS))
    has_rows = b"\n" in sample or b"\r" in sample or (not is_utf16 and b" " in sample)
    has_numbers = any(character in sample for character in b"0123456789#")
    return has_rows and has_numbers and odd_characters <= len(sample) // tolerance
