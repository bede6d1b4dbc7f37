from fractions import Fraction

import hyperspy.api as hs
import numpy as np
import pytest
from support import assert_same, calibration_of, read
from support.deep_files import decode, encode, images, pixels, random_puddles

from rsciio_detectors import (
    FormatError,
    FormatWarning,
    deep,
    iter_events,
    read_events,
    write_events,
)
from rsciio_detectors.deep import index

EXAMPLE = (88, 324, [(2, [389, 902, 0, 123]), (1, [788, 1293, 2739, 1677])])
EXAMPLE[2].extend([(0, [19, 239, 0, 1827, 0, 766, 31]), (7, [20])])
EXAMPLE_BYTES = "ffffffffff1614432418538600007b1431450dab368d070130ef0007230002fe01f71014"
SHAPE = (37, 53)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.deep"


@pytest.fixture
def frames(random, path):
    puddles = [random_puddles(random, SHAPE, 12, count) for count in (3, 0, 20, 1, 5)]
    path.write_bytes(encode(puddles, SHAPE, 12, always_pad=True))
    return puddles


def test_worked_example(path):
    y, x, value = np.array(pixels(EXAMPLE)).T
    events = {"frame": 0 * y, "cluster": 0 * y, "y": y, "x": x, "value": value}
    write_events(path, events, frame_shape=(1024, 1024))
    content = path.read_bytes()
    assert (len(content), content[128:].hex()) == (164, EXAMPLE_BYTES)
    assert content == encode([[EXAMPLE]], (1024, 1024), 12)
    assert hs.load(path).data.sum() == 10813
    hs.load(path).save(path, overwrite=True)
    assert path.read_bytes() == content


@pytest.mark.parametrize("depth", range(1, 33))
def test_agrees_with_the_plain_decoder(depth, path, monkeypatch):
    monkeypatch.setattr(index, "_BLOCK_BYTES", 2048)
    monkeypatch.setattr(index, "_SPAN_BYTES", 64)
    monkeypatch.setenv("RSCIIO_DETECTORS_THREADS", "5")
    random = np.random.default_rng(depth)
    shape = [(1, 1), (1, 70), (64, 64), (33, 100)][depth % 4]
    frames = [random_puddles(random, shape, depth, count) for count in (0, 30, 1, 0, 0, 12, 0)]
    path.write_bytes(encode(frames, shape, depth, always_pad=depth % 3 == 0))
    expected = images(frames, shape)
    np.testing.assert_array_equal(read("deep", path)["data"], expected)
    np.testing.assert_array_equal(read("deep", path, sum_frames=True)["data"], expected.sum(0))

    data = np.minimum(expected, 2**depth - 1).astype(np.uint32)
    deep.file_writer(path, {"data": data}, sidecar=False)
    _, picked, written = decode(path.read_bytes())
    assert picked == max(1, int(data.max()).bit_length())
    np.testing.assert_array_equal(images(written, shape), data)
    np.testing.assert_array_equal(read("deep", path)["data"], data)


def test_largest_frame(path):
    corner = (8191, 8191, [(0, [1])])
    path.write_bytes(encode([[corner]], (8192, 8192), 1))
    assert read("deep", path)["data"][-1, -1] == 1


def test_overlapping_puddles_do_not_wrap(path):
    puddles = [(y, x, [(0, [])] * (16 - y) + [(16 - x, [255])]) for y in (1, 16) for x in (2, 16)]
    path.write_bytes(encode([puddles * 100], (40, 40), 8))
    assert read("deep", path)["data"][16, 16] == 255 * 400
    assert read("deep", path, counting=True)["data"][16, 16] == 400


def centroids(frames):
    for number, puddles in enumerate(frames):
        for found in filter(None, map(pixels, puddles)):
            total = sum(value for _, _, value in found)
            y, x = (Fraction(sum(pixel[k] * pixel[2] for pixel in found), total) for k in (0, 1))
            yield number, y, x, len(found), total


@pytest.mark.parametrize("factor", [1, 2, 3])
def test_counting(factor, frames, path):
    expected = np.zeros((5, SHAPE[0] * factor, SHAPE[1] * factor))
    for number, y, x, size, total in centroids(frames):
        if size >= 10 and total < 90_000:
            expected[
                number, int((y + Fraction(1, 2)) * factor), int((x + Fraction(1, 2)) * factor)
            ] += 1
    windows = {"size_window": (10, None), "value_window": (None, 90_000), "pixel_size": "6 um"}
    signal = read("deep", path, counting=True, upsampling=factor, **windows)
    assert 0 < expected.sum() < 29
    np.testing.assert_array_equal(signal["data"], expected)
    assert calibration_of(signal)[-1][:2] == ("x", 6 / factor)
    assert signal["metadata"]["Signal"]["quantity"] == "Electrons"


def test_windows_without_counting(frames, path):
    small = [[puddle for puddle in puddles if len(pixels(puddle)) < 30] for puddles in frames]
    np.testing.assert_array_equal(
        read("deep", path, size_window=(0, 30))["data"], images(small, SHAPE)
    )


def test_events(frames, path):
    every = [(number, puddle) for number, puddles in enumerate(frames) for puddle in puddles]
    expected = [
        (number, k, *pixel) for k, (number, puddle) in enumerate(every) for pixel in pixels(puddle)
    ]
    events = read_events(path)
    assert list(events) == ["frame", "cluster", "y", "x", "value"]
    assert list(zip(*events.values(), strict=True)) == expected
    assert list(zip(*read_events(path, first_frame=3).values(), strict=True)) == [
        e for e in expected if e[0] >= 3
    ]
    puddles = read_events(path, counting=True)
    found = np.column_stack([puddles[name] for name in ("frame", "y", "x", "size", "value")])
    np.testing.assert_array_equal(found, np.array(list(centroids(frames)), float))


def test_write_events_keeps_the_puddles(frames, path):
    write_events(path.with_name("b.deep"), iter_events(path), like=path)
    _, depth, written = decode(path.with_name("b.deep").read_bytes())
    assert depth == 12
    assert [list(map(pixels, each)) for each in written] == [
        list(filter(None, map(pixels, each))) for each in frames
    ]


def test_writer_finds_and_splits_puddles(random, path):
    data = np.zeros((3, 60, 70), np.int32)
    data[0, 2, 2], data[0, 3, 3], data[0, 3, 5] = 1, 2, 3
    data[1] = random.integers(1, 9, (60, 70))
    data[2, 5, 10:26] = 4
    hs.signals.Signal2D(data).as_lazy().save(path)
    _, _, written = decode(path.read_bytes())
    assert list(map(len, written)) == [2, 4 * 5, 2]
    np.testing.assert_array_equal(images(written, (60, 70)), data)
    assert_same(hs.load(path).data, data)
    hs.signals.Signal2D(data).save(path, threshold=3, bit_depth=16, overwrite=True)
    assert decode(path.read_bytes())[1] == 16
    assert_same(hs.load(path).data, data * (data > 3))


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (np.full((2, 2), 0.5), {}, "holds integers"),
        (np.full((2, 2), -1), {}, "not -1"),
        (np.full((2, 2), 2**32), {}, "32 bits"),
        (np.full((2, 2), 16), {"bit_depth": 4}, "from 0 to 15, not 16"),
        (np.ones((1, 8193), int), {}, "8192"),
    ],
)
def test_writer_refusals(data, options, cause, path):
    with pytest.raises(FormatError, match=cause):
        deep.file_writer(path, {"data": data}, **options)


def test_write_events_refuses_a_puddle_that_does_not_fit(path):
    events = {"frame": [0, 0], "cluster": [7, 7], "y": [0, 16], "x": [0, 0], "value": [1, 1]}
    with pytest.raises(FormatError, match="must fit 16 x 16"):
        write_events(path, events, frame_shape=(32, 32))


@pytest.mark.parametrize("count", [0, 2, 9])
def test_wrong_frame_count(count, frames, path):
    path.write_bytes(encode(frames, SHAPE, 12, count, always_pad=True))
    with pytest.warns(FormatWarning, match=f"counts {count} frames, but the file has 5"):
        np.testing.assert_array_equal(read("deep", path)["data"], images(frames, SHAPE))


@pytest.mark.parametrize(
    "outside",
    [
        (38, 0, [(0, [1])]),
        (36, 0, [(0, [1]), (0, [1])]),
        (0, 50, [(2, [1, 1])]),
        (0, 0, [(9, [1] * 8)]),
    ],
)
def test_puddle_outside_the_frame(outside, frames, path):
    path.write_bytes(encode([*frames[:2], [outside], *frames[2:]], SHAPE, 12, always_pad=True))
    with pytest.raises(FormatError, match=r"frame 2, byte \d+: a puddle reaches outside"):
        read("deep", path, lazy=True)
    with pytest.warns(FormatWarning, match="salvaged 5 frames"):
        np.testing.assert_array_equal(
            read("deep", path, salvage=True)["data"], images(frames, SHAPE)
        )
