"""The kernel that reads only the pixels of a t3pa file."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rsciio_detectors.core.io.files import PADDING
from rsciio_detectors.timepix.events import kernels
from rsciio_detectors.timepix.events.records import T3P


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
@settings(deadline=None, max_examples=300)
@given(data=st.data())
def test_the_quick_pixel_parser_takes_only_lines_that_a_pattern_takes(ending, data):
    pixel = st.integers(0, 4 * 2**16 - 1)
    rows = data.draw(st.lists(st.tuples(st.integers(0, 10**9), pixel, st.integers(0, 2**50))))
    text = "".join(f"{n}\t{at}\t{toa}\t5\t3\t{at >> 16}{ending}" for n, at, toa in rows) * 9
    place = data.draw(st.integers(0, len(text)))
    change = data.draw(st.sampled_from([None, "", "\t", "\n", "\r", "7", "x", " "]))
    if change is not None:
        text = text[:place] + change + text[place + data.draw(st.integers(0, 1)) :]

    buffer = np.frombuffer(text.encode() + bytes(PADDING), np.uint8).copy()
    records = np.zeros(len(text) // 11 + 1, T3P)
    ends = np.empty(kernels.ENDS_AT_ONCE + 64, np.int64)
    restarts = np.empty(len(records), np.int64)
    room = ends, records.view(np.uint64), restarts
    count, found = kernels.parse_pixels(buffer, len(text), len(ending) - 1, *room)
    assert count >= 0 or change is not None
    if count >= 0:
        assert re.fullmatch(rf"((\d+\t){{5}}\d{ending})*", text)
        cells = [list(map(int, line.split())) for line in text.splitlines()]
        assert records["index"][:count].tolist() == [line[1] for line in cells]
        assert records["overflow"][:count].tolist() == [line[5] for line in cells]
        assert restarts[:found].tolist() == [k for k, line in enumerate(cells) if not line[0]]
