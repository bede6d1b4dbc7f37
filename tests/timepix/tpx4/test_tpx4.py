"""The tpx4 reader against a plain encoder, a plain decoder and a real file."""

import struct

import hyperspy.api as hs
import numpy as np
import pytest
from support import tpx4_files as tpx4

from rsciio_detectors import FormatError, FormatWarning, read_events
from rsciio_detectors.timepix.tpx4 import blocks, index, kernels, reader

PERIOD = tpx4.HEARTBEAT_PERIOD


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 256)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.tpx4"


@pytest.fixture
def hits(random):
    return tpx4.random_hits(random, 600, 20 * PERIOD, start=2**40)


def assert_hits(found, expected, rows=slice(None)):
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        np.testing.assert_array_equal(found[name], values[rows], name)


def count_hits(chunks):
    words = np.frombuffer(b"".join(chunk[8:] for chunk in chunks), "<i8")
    return int((words >> 55 & 255 < 0xE0).sum())


def test_the_real_file(samples, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 2**17)
    path = samples / "timepix/tpx4/fDrE_000000.tpx4"
    found = read_events(path)
    assert_hits(found, tpx4.decode(path))
    assert (found["y"] < 256).sum() == 90_411
    assert found["tot"].sum() == 23_021_239
    assert [found[name][0] for name in ("x", "y", "tot")] == [44, 455, 11]
    assert (found["toa"].min(), found["toa"].max()) == (2_252_404, 318_244_510)
    image = hs.load(path)
    assert image.data.shape == (512, 448)
    assert image.data.max() == image.data[286, 424] == 803
    counts = {"chunks": 101_654, "heartbeats": 19_780, "hits": 213_363}
    assert image.original_metadata.TPX4.as_dictionary() == counts | {"chip": "Timepix4"}
    assert image.metadata.Acquisition_instrument.Detector.chip == "Timepix4"
    assert [(axis.scale, axis.units) for axis in image.axes_manager.signal_axes] == [(55, "µm")] * 2


def test_every_column(path, hits):
    tpx4.write(path, hits)
    assert_hits(tpx4.decode(path), hits)
    assert_hits(read_events(path), hits)


def test_the_longest_chunk(path, random, monkeypatch):
    monkeypatch.undo()
    hits = tpx4.random_hits(random, 150_000, PERIOD)
    hits["y"] %= 256
    tpx4.write(path, hits, longest=8191)
    np.testing.assert_array_equal(hs.load(path).data, tpx4.image_of(hits))


def test_each_half_has_its_own_heartbeat_and_an_uneven_window(path, random):
    beats = [10**6, 10**6 + PERIOD]
    hits = tpx4.random_hits(random, 4, 10)
    hits["y"][:] = [0, 0, 511, 511]
    hits["toa"][:] = [beat + delay for beat in beats for delay in (-16_384, 49_151)]
    words = tpx4.words_of(hits).tolist()
    chunks = [[tpx4.heartbeat(0, beats[0])], [tpx4.heartbeat(1, beats[1]), tpx4.shutter(1, 5)]]
    path.write_bytes(b"".join(map(tpx4.chunk, [*chunks, words[:2], words[2:]])))
    np.testing.assert_array_equal(read_events(path)["toa"], hits["toa"])


def test_hits_before_the_first_heartbeat(path, random):
    hits = tpx4.random_hits(random, 600, 3 * PERIOD, start=77 * PERIOD)
    path.write_bytes(b"".join(tpx4.chunks_of(hits)[2:]))
    assert_hits(read_events(path), hits)


def test_a_heartbeat_that_looks_like_a_header(path, random):
    time = int.from_bytes(b"TPX4", "little")
    hits = tpx4.random_hits(random, 1, 10, start=time)
    top = int(hits["y"][0]) // 256
    path.write_bytes(tpx4.chunk([tpx4.heartbeat(top, time), *tpx4.words_of(hits)]))
    assert_hits(read_events(path), hits)


@pytest.fixture
def scanned_starts(monkeypatch):
    """The byte at which each scan of a block has begun."""
    starts, scan = [], blocks._scan_words

    def spy(words, start):
        starts.append(start)
        return scan(words, start)

    monkeypatch.setattr(blocks, "_scan_words", spy)
    return starts


def test_the_threads_guess_each_block_of_a_plain_file(path, hits, scanned_starts):
    pieces = index.Index(tpx4.write(path, hits)).pieces
    assert len(pieces) > 20
    assert sorted(scanned_starts) == [start for start, _ in pieces] + [path.stat().st_size]


def test_a_wrong_guess_of_a_block_is_not_used(path, hits, scanned_starts):
    """Each of these shutter words looks like a header, and they cross several borders."""
    lookalike = tpx4.shutter(0, int.from_bytes(b"TPX4", "little"))
    chunks = tpx4.chunks_of(hits)
    chunks.insert(100, tpx4.chunk([lookalike] * 100))
    path.write_bytes(b"".join(chunks))
    assert_hits(read_events(path), hits)
    true_starts = np.cumsum([0, *map(len, chunks)])
    assert set(scanned_starts) - set(true_starts)
    assert hs.load(path).original_metadata.TPX4.chunks == len(chunks)


@pytest.mark.parametrize("is_intact", [True, False])
def test_the_longest_chunk_begins_at_the_last_word_of_a_block(path, is_intact):
    first = tpx4.chunk([tpx4.heartbeat(0, 0)] * 30)
    assert len(first) == blocks.BLOCK_BYTES - 8
    following = tpx4.chunk([2]) if is_intact else bytes(16)
    path.write_bytes(first + tpx4.chunk([2] * 8191) + following)
    found = index.Index(path)
    assert found.counts[kernels.HITS] == (8192 if is_intact else 0)
    assert (found.fault is None) == is_intact


def test_an_undefined_ultrafine_code(path):
    path.write_bytes(tpx4.chunk([tpx4.heartbeat(0, 0), 5 << 26 | 7 << 22]))
    found = read_events(path)
    assert (found["ultrafine_start"][0], found["ultrafine_stop"][0]) == (-1, 7)


def test_a_file_without_hits(path):
    path.write_bytes(tpx4.chunk([tpx4.heartbeat(0, 0)]))
    np.testing.assert_array_equal(hs.load(path).data, np.zeros((512, 448)))


def test_hits_without_any_heartbeat_are_refused(path):
    path.write_bytes(tpx4.chunk([1234]))
    with pytest.raises(FormatError, match="a.tpx4: bytes 0 to 16: .*no heartbeat"):
        read_events(path)


def test_missing_heartbeats_are_reported(path, hits):
    beat = int(hits["toa"][300]) // PERIOD
    lost = [tpx4.chunk([tpx4.heartbeat(top, beat * PERIOD)]) for top in (0, 1)]
    path.write_bytes(b"".join(chunk for chunk in tpx4.chunks_of(hits) if chunk not in lost))
    doubtful = np.isin(hits["toa"] // PERIOD, (beat - 1, beat))
    with pytest.warns(FormatWarning, match=f"missing, so {doubtful.sum()} hits may be early"):
        found = read_events(path)
    np.testing.assert_array_equal(found["time"][~doubtful], hits["time"][~doubtful])


def test_a_reset_is_reported(path, hits):
    path.write_bytes(b"".join(tpx4.chunks_of(hits) * 2))
    with pytest.warns(FormatWarning, match="step back"):
        np.testing.assert_array_equal(read_events(path)["time"], np.tile(hits["time"], 2))


@pytest.mark.parametrize("content", [b"", b"TPX3\0\0\0\0" * 99, b"TPX4\2\0\0\0", b"TPX4" * 9999])
def test_other_files_are_refused(path, content):
    path.write_bytes(content)
    with pytest.raises(FormatError, match="byte 0: this is not a tpx4 file"):
        hs.load(path, salvage=True)


@pytest.mark.parametrize(("spare_bytes", "more_hits"), [(3, 0), (8, 0), (16, 1), (21, 1)])
def test_a_truncated_file(path, hits, spare_bytes, more_hits):
    chunks = tpx4.chunks_of(hits)
    last = next(k for k in range(200, len(chunks)) if len(chunks[k]) > 24)
    path.write_bytes(b"".join(chunks[:last]) + chunks[last][:spare_bytes])
    with pytest.raises(FormatError, match=r"byte \d+: the file is truncated.*salvage=True"):
        read_events(path)
    kept = count_hits(chunks[:last]) + more_hits
    with pytest.warns(FormatWarning, match=f"salvaged {kept} events"):
        assert_hits(read_events(path, salvage=True), hits, slice(kept))


DAMAGE = {
    "bytes lost": lambda chunks: chunks[0][:-3],
    "bytes gained": lambda chunks: chunks[0][:9] + b"abc" + chunks[0][9:],
    "zeros": lambda chunks: chunks[0] + bytes(len(b"".join(chunks[1:]))),
    "another chip": lambda chunks: chunks[0][:4] + b"\2" + chunks[0][5:],
    "too long": lambda chunks: (
        chunks[0][:6] + struct.pack("<H", len(chunks[0])) + chunks[0][8:] + chunks[1][:6] + b"\1\0"
    ),
}


@pytest.mark.parametrize("first", [0, 100])
@pytest.mark.parametrize("damage", DAMAGE)
def test_salvage_goes_on_after_damage_with_the_right_times(path, hits, damage, first):
    """The damage takes several heartbeats with it."""
    chunks = tpx4.chunks_of(hits)
    before, lost, after = chunks[:first], chunks[first : first + 90], chunks[first + 90 :]
    path.write_bytes(b"".join([*before, DAMAGE[damage](lost), *after]))
    with pytest.raises(FormatError, match=f"bytes {len(b''.join(before))} to .*chunk is damaged"):
        read_events(path)
    kept = np.r_[: count_hits(before), count_hits(before + lost) : 600]
    with pytest.warns(FormatWarning, match=f"salvaged {len(kept)} events"):
        assert_hits(read_events(path, salvage=True), hits, kept)


def test_a_chunk_that_swallows_the_next_is_dropped(path, hits):
    """Its length leads to a header, so only the header within it shows the damage."""
    chunks = tpx4.chunks_of(hits)
    before = chunks[:100]
    length = len(chunks[100]) + len(chunks[101]) - 8
    too_long = chunks[100][:6] + struct.pack("<H", length) + chunks[100][8:]
    path.write_bytes(b"".join([*before, too_long, *chunks[101:]]))
    with pytest.raises(FormatError, match=f"bytes {len(b''.join(before))} to .*chunk is damaged"):
        read_events(path)
    kept = np.r_[: count_hits(before), count_hits(chunks[:101]) : 600]
    with pytest.warns(FormatWarning, match=f"salvaged {len(kept)} events"):
        assert_hits(read_events(path, salvage=True), hits, kept)


def test_damage_at_the_end(path, hits):
    chunks = tpx4.chunks_of(hits)
    path.write_bytes(b"".join(chunks) + bytes(1000))
    with pytest.warns(FormatWarning, match="no intact one was found after it"):
        assert_hits(read_events(path, salvage=True), hits, slice(count_hits(chunks[:-1])))


def test_the_corrections_of_times(path, hits):
    delays = 25.0 * (np.arange(tpx4.WIDTH) % 3)
    walk = np.array([100, 50, 12.5])
    found = read_events(tpx4.write(path, hits), pixel_delay=delays, time_walk=walk)
    corrected = hits["time"] - delays[hits["x"]] - walk[hits["tot"].clip(max=2)]
    assert_hits(found, hits | {"time": corrected})


def test_a_file_that_grows_while_it_is_opened(path, hits, monkeypatch):
    chunks = tpx4.chunks_of(hits)
    path.write_bytes(b"".join(chunks[:100]))

    def grow_and_index(filename):
        with path.open("ab") as file:
            file.writelines(chunks[100:])
        return index.Index(filename)

    monkeypatch.setattr(reader, "Index", grow_and_index)
    assert_hits(read_events(path, salvage=True), hits)
