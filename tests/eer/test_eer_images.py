"""The compressed TIFF images of EER: gain references and final images."""

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image
from support import assert_same, read
from support.eer_files import movie, page, tiff

from rsciio_detectors import FormatError

CLEAR, END = 256, 257


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.gain"


def packed(codes):
    bits = "".join(f"{code:09b}" for code in codes)
    return np.packbits(list(map(int, bits))).tobytes()


def byte_image(path, strips, shape, compression=5, tags=None):
    return tiff(path, [page(strips, shape, compression, tags={258: 8, 262: 1} | (tags or {}))])


@pytest.mark.parametrize("rows", [1, 7, 300])
@pytest.mark.parametrize("predictor", [None, 3])
@pytest.mark.parametrize("codec", ["lzw", "zlib", "deflate", "packbits"])
def test_compressions(codec, predictor, rows, random, path):
    gain = 1 + random.random((300, 200), np.float32)
    gain[100:200] = 1
    tifffile.imwrite(path, gain, compression=codec, predictor=predictor, rowsperstrip=rows)
    assert_same(read("eer", path)["data"], gain)


def test_lzw_of_libtiff_ending_at_every_code_width(random, path):
    for width in [*range(245, 265), *range(760, 790), *range(1800, 1840), *range(3930, 3990)]:
        data = random.integers(0, 256, (1, width), np.uint8)
        Image.fromarray(data).save(path, "TIFF", compression="tiff_lzw")
        assert_same(read("eer", path)["data"], data)


@pytest.mark.parametrize("ending", [[END], [CLEAR, END], [511], [END, 0, 0]])
def test_lzw_endings(ending, path):
    byte_image(path, [packed([CLEAR, 7, 258, 9, *ending])], (1, 4))
    assert read("eer", path)["data"].tolist() == [[7, 7, 7, 9]]


def test_a_last_lzw_strip_that_is_filled_up(path):
    strips = [packed([CLEAR, 1, 2, END]), packed([CLEAR, 3, 0, END])]
    assert read("eer", byte_image(path, strips, (3, 1)))["data"].tolist() == [[1], [2], [3]]


@pytest.mark.parametrize(
    "codes",
    [
        [CLEAR, 436, 1, 258, END],
        [CLEAR, 258, 1, 2, 3, END],
        [CLEAR, 1, CLEAR, 300, 2, 3, END],
        [CLEAR, 1, 259, 2, END],
        [1, 2, 3, 4, END],
        [CLEAR, 1, 2, 3, END],
        [CLEAR, 1, 2, 3, 4],
        [CLEAR, 1, 2, 3, 4, 5, END],
    ],
)
@pytest.mark.parametrize("lazy", [False, True])
def test_damaged_lzw_never_reaches_the_codec(codes, lazy, path):
    byte_image(path, [packed([CLEAR, 1, 2, 3, 4, END]), packed(codes)], (2, 4))
    with pytest.raises(FormatError, match=r"strip 1 \(byte \d+\): the LZW codes are damaged"):
        np.asarray(read("eer", path, lazy=lazy)["data"])


def test_an_lzw_table_that_overflows(path):
    widths = [min(12, (258 + number).bit_length()) for number in range(4000)]
    bits = f"{CLEAR:09b}" + "".join(f"{1:0{width}b}" for width in widths)
    byte_image(path, [np.packbits(list(map(int, bits))).tobytes()], (1, 4000))
    with pytest.raises(FormatError, match="the LZW codes are damaged"):
        read("eer", path)


@pytest.mark.parametrize(
    ("tags", "cause"),
    [({259: 7}, "compression 7"), ({317: 34894}, "predictor 34894"), ({266: 2}, "fill order 2")],
)
def test_other_codings_are_refused(tags, cause, path):
    byte_image(path, [imagecodecs.lzw_encode(bytes(4))], (1, 4), tags=tags)
    with pytest.raises(FormatError, match=f"TIFF {cause} is not supported"):
        read("eer", path)


@pytest.mark.parametrize("tile", [(16, 16), (32, 48), (128, 128)])
@pytest.mark.parametrize(
    ("codec", "predictor"),
    [(None, None), ("lzw", None), ("lzw", 3), ("zlib", 3), ("packbits", None)],
)
def test_tiles(codec, predictor, tile, random, path):
    gain = 1 + random.random((70, 100), np.float32)
    tifffile.imwrite(path, gain, compression=codec, predictor=predictor, tile=tile)
    assert_same(read("eer", path)["data"], gain)
    frames = movie(path.with_suffix(".eer"), [[(6999, 0, 0)]], gain.shape)
    assert read("eer", frames, gain=path)["data"].sum() == gain[-1, -1]


def tiled_image(path, tiles, changes):
    """Write 16 x 32 bytes as two LZW tiles, and then overwrite some tags."""
    layout = {"shape": (16, 32), "dtype": "u1", "tile": (16, 16), "compression": "lzw"}
    tifffile.imwrite(path, iter(tiles), **layout)
    with tifffile.TiffFile(path, mode="r+") as file:
        for name, value in changes.items():
            file.pages.first.tags[name].overwrite(value)
    return path


@pytest.mark.parametrize(
    "tile",
    [packed([CLEAR, 436, 1, 258, END]), *(imagecodecs.lzw_encode(bytes(n)) for n in (255, 257))],
)
def test_a_damaged_lzw_tile_never_reaches_the_codec(tile, path):
    tiled_image(path, [imagecodecs.lzw_encode(bytes(256)), tile], {})
    with pytest.raises(FormatError, match=r"tile 1 \(byte \d+\): the LZW codes are damaged"):
        read("eer", path)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"ImageWidth": 48}, "it has 2 tiles, and needs 3"),
        ({"TileOffsets": (0, 8)}, "it has 1 tiles, and needs 2"),
        ({"TileOffsets": (8, 10**6)}, "truncated"),
        ({"TileLength": 16384}, "tile 0: the tile has too few bytes"),
        ({"TileLength": 2**30}, "impossible"),
        ({"TileLength": 0}, "impossible"),
    ],
)
def test_tiles_of_a_wrong_number_or_size(changes, cause, path):
    tiled_image(path, [imagecodecs.lzw_encode(bytes(256))] * 2, changes)
    with pytest.raises(FormatError, match=cause):
        read("eer", path)
