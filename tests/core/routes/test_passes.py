"""How often a file is read: one pass where that is enough, and an index only once."""

import os

import numpy as np
import pytest
from support import deep_files, read
from support import timepix_files as tpx

from rsciio_detectors import FormatWarning
from rsciio_detectors.core.io import files, index_cache

SCAN = {"frame_time": "100 us", "navigation_shape": (32, 16)}


@pytest.fixture
def passes(monkeypatch):
    """Return a function that tells how many times a call reads a file."""
    lengths, fill = [], files.DataFile.fill

    def counted(file, handle, offset, target):
        lengths.append(target.nbytes / file.size if file.size > 9999 else 0)
        fill(file, handle, offset, target)

    def count(plugin, path, **options):
        lengths.clear()
        read(plugin, path, **options)
        return round(sum(lengths))

    monkeypatch.setattr(files.DataFile, "fill", counted)
    index_cache.forget()
    return count


@pytest.fixture(params=["t3p", "t3pa"])
def path(request, random, tmp_path):
    hits = tpx.random_hits(random, 60_000, 512 * 4000)
    hits["overflow"][30_000] = 10
    return tpx.hit_file(tmp_path / f"a.{request.param}", hits)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"tot_window": (5, 90), "time_window": ("1 ms", None)},
        SCAN | {"view": "virtual", "detector": (10, 90), "weight": "tot"},
        SCAN | {"view": "center_of_mass", "flyback_time": "1 ns"},
        SCAN | {"view": "frame_spectra", "tot_window": (0, 200)},
        SCAN | {"binning": 32},
        SCAN | {"sum_frames": True, "navigation_mask": np.eye(16, 32)},
        {"frame_time": "1 ms", "last_frame": 20, "view": "radial"},
    ],
    ids=lambda options: " ".join(options),
)
def test_one_pass_gives_what_the_kept_index_gives(options, path, passes):
    assert passes("timepix.events", path, **options) == 1
    again = read("timepix.events", path, **options)
    index_cache.forget()
    np.testing.assert_equal(read("timepix.events", path, **options), again)
    lazy = read("timepix.events", path, lazy=True, **options)["data"].compute()
    np.testing.assert_array_equal(lazy, again["data"], strict=True)


def test_an_index_is_kept(path, passes, random):
    assert [passes("timepix.events", path, lazy=True, **SCAN) for _ in range(2)] == [2, 0]
    frames = [deep_files.random_puddles(random, (64, 64), 16, 40)] * 300
    deep = path.with_suffix(".deep")
    deep.write_bytes(deep_files.encode(frames, (64, 64), 16))
    assert [passes("deep", deep, lazy=True) for _ in range(2)] == [1, 0]


def test_a_change_is_seen_even_with_the_old_size_and_time(random, tmp_path):
    hits, path = tpx.random_hits(random, 20_000, 400_000), tmp_path / "a.t3p"
    for frames in (10, 20, 30):
        hits["toa"][-1] = frames * 40_000 - 5
        os.utime(tpx.hit_file(path, hits), ns=(12345, 12345))
        assert (
            len(read("timepix.events", path, frame_time="1 ms", view="virtual")["data"]) == frames
        )


def test_warnings_come_again_and_memory_is_bounded(random, tmp_path, monkeypatch):
    hits = tpx.random_hits(random, 20_000, 400_000)
    hits[5] = (116, 0, 1, 0, 0)
    monkeypatch.setattr(index_cache, "MOST_BYTES", 3000)
    for number in (0, 0, 1, 2, 3, 4, 5):
        path = tmp_path / f"{number}.t3p"
        with pytest.warns(FormatWarning, match="data were lost"):
            read("timepix.events", path if path.exists() else tpx.hit_file(path, hits))
        assert 0 < sum(map(len, index_cache._entries.values())) <= 3000
