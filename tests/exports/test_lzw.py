"""Our LZW codes, as imagecodecs and libtiff read them."""

from concurrent.futures import ThreadPoolExecutor

import imagecodecs
import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from rsciio_detectors.exports.tiff import lzw, lzw_kernels
from rsciio_detectors.exports.tiff.writer import write_tiff

ENCODER = lzw.Encoder()
"""One for all tests, so that an entry left in its dictionaries would spoil the next strip."""


def check(strips):
    """Compress four strips, compare what imagecodecs decodes, and return the codes."""
    encoded = ENCODER.compress_together(list(strips))
    for strip, codes in zip(strips, encoded, strict=True):
        assert imagecodecs.lzw_decode(codes) == strip.tobytes()
    return encoded


def test_the_writer_fills_the_lanes():
    assert lzw.STRIPS_AT_ONCE == lzw_kernels.LANES


def test_threads_share_an_encoder(random):
    batches = random.poisson(0.5, (16, 4, 2**17)).astype(np.uint8)
    alone = [check(strips) for strips in batches]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(check, batches)) == alone


def test_the_example_of_the_tiff_specification():
    codes = [256, 7, 258, 8, 8, 258, 6, 6, 257]
    bits = "".join(f"{code:09b}" for code in codes).ljust(88, "0")
    strips = np.tile(np.array([7, 7, 7, 8, 8, 7, 7, 6, 6], np.uint8), (4, 1))
    assert check(strips) == [int(bits, 2).to_bytes(11)] * 4


@settings(deadline=None)
@given(st.binary(min_size=4, max_size=2000))
def test_any_bytes(content):
    check(np.frombuffer(content[: len(content) // 4 * 4], np.uint8).reshape(4, -1))


@settings(deadline=None)
@given(
    size=st.integers(1, 120_000),
    means=st.lists(st.sampled_from([0, 0.001, 0.1, 0.5, 5, 1e6]), min_size=4, max_size=4),
    seed=st.integers(0, 2**32),
)
def test_counts_of_any_density(size, means, seed):
    counts = np.random.default_rng(seed).poisson(means, (size, 4))
    check(np.ascontiguousarray(counts.T.astype(np.uint8)))


def test_a_strip_may_end_at_any_width_of_code_and_as_the_dictionary_fills():
    noise = np.random.default_rng(0).integers(0, 256, (4, 4200), np.uint8)
    for size in range(1, 4200):
        check(noise[:, :size].copy())


@pytest.mark.parametrize("mean", [0.03, 0.5, 4])
def test_it_is_as_small_as_imagecodecs_makes_it(mean):
    strips = np.random.default_rng(0).poisson(mean, (4, 2**18)).astype(np.uint8)
    theirs = sum(len(imagecodecs.lzw_encode(strip)) for strip in strips)
    assert sum(map(len, check(strips))) < 1.01 * theirs


@pytest.mark.parametrize(
    ("dtype", "mean", "by_kernel"),
    [("u1", 0.5, True), ("u2", 3, True), ("u2", 5000, False), ("f4", 0.5, False)],
)
def test_a_file_opens_in_libtiff_and_tifffile(tmp_path, monkeypatch, dtype, mean, by_kernel):
    calls = []
    compress = lzw_kernels.compress
    monkeypatch.setattr(lzw_kernels, "compress", lambda *args: calls.append(compress(*args)))
    # The last strips of each image fill no four lanes.
    images = np.random.default_rng(0).poisson(mean, (2, 1500, 1000)).astype(dtype)
    path = tmp_path / "a.tif"
    write_tiff(str(path), {"data": images})
    assert bool(calls) == by_kernel
    assert np.array_equal(tifffile.imread(path), images)
    with Image.open(path) as pages:  # Pillow leaves LZW to libtiff
        pages.seek(1)
        assert np.array_equal(np.asarray(pages), images[1])
