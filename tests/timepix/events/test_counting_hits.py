"""Particles of Timepix3 hits, against a plain search and the vendor's own list."""

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components
from support import read
from support import timepix_files as tpx
from support.timepix_files import histogram

from rsciio_detectors import read_events

pytestmark = pytest.mark.usefixtures("small_blocks")


def load(path, **options):
    return read("timepix.events", path, **options)


def plain_particles(hits, window):
    y, x, time = *np.divmod(hits["index"].astype(int), 256), tpx.times(hits)

    def near(values, reach):
        return np.abs(values[:, None] - values) <= reach

    count, labels = connected_components(near(y, 1) & near(x, 1) & near(time, window))
    found = []
    for members in (labels == k for k in range(count)):
        centre = (np.average(values[members], weights=hits["tot"][members]) for values in (y, x))
        found.append((time[members].min(), *centre, members.sum(), hits["tot"][members].sum()))
    return np.array(sorted(found))


@pytest.mark.parametrize("window", [0, 200, 3000])
def test_counting(window, random, path):
    hits = tpx.random_hits(random, 2000, 40_000, side=9)
    # One particle goes on through many pieces of the file.
    hits["index"][::4], hits["toa"][::4], hits["ftoa"][::4] = 5000, 10_000 + 8 * np.arange(500), 0
    expected = plain_particles(hits, window)
    options = {"counting": True, "cluster_window": f"{window} ns"}
    found = read_events(tpx.hit_file(path, hits), **options)
    assert (np.diff(found["time"]) >= 0).all()
    table = np.column_stack([found[name] for name in ("time", "y", "x", "size", "tot")])
    np.testing.assert_allclose(sorted(map(tuple, table)), expected, 1e-12)

    time, y, x, size, tot = expected.T
    centres = {"index": np.floor(y + 0.5) * 256 + np.floor(x + 0.5)}
    np.testing.assert_array_equal(load(path, **options)["data"], histogram(centres))
    stack = load(path, frame_time="50 us", weight="tot", lazy=True, chunks=(1,), **options)["data"]
    np.testing.assert_array_equal(
        stack, histogram(centres, (time, 5e4 * np.arange(len(stack) + 1)), weights=tot)
    )
    spectrum = load(path, view="spectrum", size_window=(1, 3), **options)["data"]
    np.testing.assert_array_equal(spectrum, np.bincount(tot[size < 3].astype(int)))


def test_vendor_clusters(samples):
    folder = samples / "timepix" / "events" / "vendor"
    rows = [line.split() for line in (folder / "data.clist").read_text().splitlines()[2:]]
    theirs = sorted(
        (float(row[4]), int(row[7]), float(row[2]) - 0.5, float(row[3]) - 0.5) for row in rows
    )
    found = read_events(folder / "tot_toa.t3pa", counting=True)
    ours = sorted(zip(found["tot"], found["size"], found["x"], found["y"], strict=True))
    assert len(ours) == 64
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-3)
