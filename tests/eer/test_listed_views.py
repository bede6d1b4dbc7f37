"""Views of frames that are large enough for the fast path, beside the events that were encoded."""

import numpy as np
import pytest
from support import read
from support.eer_files import encode, image, movie, page, random_events, tiff

from rsciio_detectors import FormatError
from rsciio_detectors.eer import source

SHAPE = (256, 320)
PIXELS = 256 * 320
DENSITIES = (0.05, 0.03, 0, 0.2, 0.05, 0.001, 0.04, 0.05, 0.06)


@pytest.fixture(autouse=True)
def bulk_counts(monkeypatch):
    """Make the lists short, so that the frames take turns, and note what the kernel lists."""
    monkeypatch.setattr(source, "_LISTED_EVENTS", 1000)
    counts = []
    list_bulk = source.EERFrames._list_bulk

    def note(*arguments):
        for pixels in list_bulk(*arguments):
            counts.append(len(pixels.places))
            yield pixels

    monkeypatch.setattr(source.EERFrames, "_list_bulk", note)
    return counts


@pytest.mark.parametrize("group", [1, 3])
@pytest.mark.parametrize(
    ("compression", "bits", "padded"),
    [(65001, (7, 2, 2), False), (65000, (8, 2, 2), True), (65002, (7, 1, 1), False)],
)
def test_views_equal_sums_of_the_images(
    tmp_path, random, bulk_counts, compression, bits, padded, group
):
    frames = [random_events(random, PIXELS, density, bits) for density in DENSITIES]
    path = movie(tmp_path / "a.eer", frames, SHAPE, compression, bits, padded=padded)
    images = np.array([image(events, SHAPE, bits=bits) for events in frames], np.int64)
    mask = random.random(SHAPE) < 0.5
    seen = (images * mask).reshape(-1, group, *SHAPE).sum(axis=1)

    def view(name):
        return read("eer", path, view=name, detector=mask, group_frames=group)["data"]

    totals = seen.sum(axis=(1, 2))
    assert np.array_equal(view("virtual"), totals)
    assert sum(bulk_counts) > images.sum() / 2
    assert np.array_equal(view("profile"), seen.sum(axis=1))
    y, x = np.indices(SHAPE)
    with np.errstate(invalid="ignore"):
        centres = [(seen * (z - z.mean())).sum(axis=(1, 2)) / totals for z in (x, y)]
    assert np.allclose(view("center_of_mass"), centres, rtol=0, atol=1e-9, equal_nan=True)


@pytest.mark.parametrize("damage", [lambda data: data[:-900], lambda data: b"\xff" * 700 + data])
def test_a_damaged_frame_is_refused(tmp_path, random, damage):
    strips = [encode(random_events(random, PIXELS, 0.05), PIXELS) for _ in range(6)]
    strips[4] = damage(strips[4])
    path = tiff(tmp_path / "a.eer", [page([strip], SHAPE) for strip in strips])
    with pytest.raises(FormatError, match="frame 4"):
        read("eer", path, view="virtual")
