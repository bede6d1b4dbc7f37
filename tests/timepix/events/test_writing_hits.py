"""Writing Timepix3 hits, against the bytes of a plain encoder."""

from pathlib import Path

import numpy as np
import pytest
from support import assert_same
from support import timepix_files as tpx
from support.timepix_files import marker

from rsciio_detectors import FormatWarning, iter_events, read_events, write_events

pytestmark = pytest.mark.usefixtures("small_blocks")


def test_writing_gives_pixets_bytes(random, path):
    runs = [
        np.concatenate([tpx.random_hits(random, 700, 9000, chips=2), marker(9, 10)])
        for _ in range(3)
    ]
    source = tpx.hit_file(path.with_name("source.t3pa"), *runs)
    write_events(path, iter_events(source, markers=True), like=source)
    assert path.read_bytes() == tpx.hit_file(path.with_stem("expected"), *runs).read_bytes()
    assert Path(f"{path}.info").read_text() == Path(f"{source}.info").read_text().replace(
        "-500 ", "-500.000000 "
    )
    assert_same(read_events(path), read_events(source))


def test_writing_from_times(path):
    write_events(path, {"y": [1, 2], "x": [3, 4], "tot": [5, 6], "time": [1.5625, 1e12]})
    assert read_events(path)["time"].tolist() == [1.5625, 1e12]
    with pytest.warns(FormatWarning, match="rounded"):
        write_events(path, {"y": [1], "x": [3], "tot": [5], "time": [1.0]})
    assert read_events(path)["time"].tolist() == [1.5625]
