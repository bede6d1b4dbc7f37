"""What real formats need of the plugin interface, and how often their pieces are decoded."""

import pickle
import zlib

import hyperspy.api as hs
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support import trial_formats as trial
from support.trial_formats import count_calls, specification

from rsciio_detectors import FormatError, FormatWarning, OptionError, read_events
from rsciio_detectors.core.frames import pieces

PER_BLOCK = [5, 0, 3, 4]


@pytest.fixture
def add_format(install):
    def add(name, **keys):
        code = f"""
        from support.trial_formats import describe_{name}
        file_reader = reader("{name}")(describe_{name})
        """
        install(f"{name}_plugin", specification(name, **keys), code)
        count_calls()

    return add


def once(*numbers):
    return dict.fromkeys(numbers, 1)


def lost_frames(signal):
    return signal.metadata.Acquisition_instrument.Detector.lost_frames.tolist()


def scan_axes(signal):
    return [(axis.size, axis.scale, axis.units) for axis in signal.axes_manager.navigation_axes]


class TestPackedFrames:
    @pytest.fixture
    def frames(self, add_format, random):
        add_format("packed")
        return random.integers(0, 16, (12, 6, 8))

    @pytest.fixture
    def write(self, frames, tmp_path):
        return lambda **header: trial.write_packed(
            tmp_path / "a.packed", frames, PER_BLOCK, **header
        )

    def test_each_job_decodes_what_it_needs_once(self, frames, write):
        path = write()
        for options, expected, needed in [
            ({}, frames, (0, 2, 3)),
            ({"sum_frames": True}, frames.sum(0), (0, 2, 3)),
            ({"group_frames": 2}, frames[::2] + frames[1::2], (0, 2, 3)),
            ({"view": "virtual"}, frames.sum((1, 2)), (0, 2, 3)),
            ({"first_frame": 6, "last_frame": 7}, frames[6], (2,)),
        ]:
            assert_array_equal(hs.load(path, **options).data, expected)
            assert count_calls() == once(*needed)
        lazy = hs.load(path, lazy=True, chunks=(1, 6, 8)).data
        assert not count_calls()
        assert_array_equal(lazy.compute(), frames)
        assert count_calls() == once(0, 2, 3)
        assert_array_equal(pickle.loads(pickle.dumps(lazy))[9].compute(), frames[9])
        assert count_calls() == once(3)

    def test_threads_that_divide_a_block_share_it(self, frames, tmp_path, random):
        large = random.integers(0, 16, (30, 512, 512), np.uint8)
        path = trial.write_packed(tmp_path / "a.packed", large, [11, 19])
        assert_array_equal(hs.load(path, threads=2).data, large)
        assert count_calls() == once(0, 1)

    def test_the_cache_is_bounded(self, frames, write, monkeypatch):
        monkeypatch.setattr(pieces, "KEPT_BYTES", 1)
        lazy = hs.load(write(), lazy=True, chunks=(1, 6, 8)).data
        for number in (0, 1, 11, 2):
            assert_array_equal(lazy[number].compute(), frames[number])
        assert count_calls() == {0: 2, 3: 1}

    def test_scan(self, frames, write):
        signal = hs.load(write(scan=[4, 3]))
        assert_array_equal(signal.data, frames.reshape(3, 4, 6, 8))
        assert scan_axes(signal) == [(4, 2, "nm"), (3, 3, "nm")]
        assert hs.load(write(scan=[4, 3]), navigation_shape=(6, 2)).data.shape == (2, 6, 6, 8)
        with pytest.warns(FormatWarning, match="12 frames for a scan of 10 positions"):
            assert_array_equal(hs.load(write(scan=[5, 2])).data, frames)
        with pytest.raises(FormatError, match="16 positions, and the file only 12 frames; salvage"):
            hs.load(write(scan=[4, 4]))

    def test_times(self, write):
        assert scan_axes(hs.load(write(times=[k / 4 for k in range(12)]))) == [(12, 0.25, "s")]
        uneven = [k**2 for k in range(12)]
        signal = hs.load(write(times=uneven))
        assert signal.axes_manager[0].units != "s"
        assert list(signal.original_metadata.packed.frame_times) == uneven

    def test_damage_and_truncation_keep_the_places_of_a_scan(self, frames, write):
        path = write(scan=[4, 3])
        trial.damage_block(path, 0)
        with pytest.raises(FormatError, match=r"bytes \d+ to \d+: error: .*salvage=True") as caught:
            hs.load(path)
        assert isinstance(caught.value.__cause__, zlib.error)
        path.write_bytes(path.read_bytes()[:-1])
        count_calls()
        with pytest.warns(FormatWarning, match="truncated.*salvaged 3 frames"):
            signal = hs.load(path, salvage=True)
        assert count_calls() == once(0, 2)
        frames[:5] = frames[8:] = 0
        assert_array_equal(signal.data, frames.reshape(3, 4, 6, 8))
        assert lost_frames(signal) == [0, 1, 2, 3, 4, 8, 9, 10, 11]

    @pytest.mark.parametrize(
        ("result", "cause"),
        [
            (np.zeros((5, 8, 6), "u1"), r"the shape \(5, 8, 6\) instead of \(5, 6, 8\)"),
            (np.full(240, 256), "values that uint8 does not hold"),
            (bytes(239), "239 bytes, but its frames need 240"),
        ],
        ids=["shape", "range", "bytes"],
    )
    def test_nothing_from_the_decoder_is_trusted(self, write, monkeypatch, result, cause):
        monkeypatch.setattr(trial, "decode_packed", lambda *_: result)
        with pytest.raises(FormatError, match=cause):
            hs.load(write())


def test_a_decoder_may_return_bytes(install, tmp_path):
    code = """
    import zlib

    @reader("Zipped")
    def file_reader(filename):
        pieces = [(0, os.path.getsize(filename))]
        detector = Detector(width=2, height=1)
        return Frames(detector=detector, dtype=">u2", pieces=pieces, decode=zlib.decompress)
    """
    install("zipped", specification("Zipped"), code)
    (path := tmp_path / "a.zipped").write_bytes(zlib.compress(b"\1\0\0\2"))
    assert hs.load(path).data.tolist() == [[256, 2]]


class TestCountedEvents:
    @pytest.fixture
    def events(self, add_format, random):
        add_format("counted", columns=["frame", "y", "x", "value", "id"], features=["subpixel"])
        return {
            "frame": random.integers(0, 12, 300),
            "y": random.integers(0, 24, 300),
            "x": random.integers(0, 32, 300),
            "value": random.integers(1, 60_000, 300),
            "id": np.arange(300, dtype=np.uint64) + np.uint64(2**63),
        }

    @pytest.fixture
    def write(self, events, tmp_path):
        return lambda **header: trial.write_counted(tmp_path / "a.counted", events, **header)

    @staticmethod
    def draw(events, upsampling=1):
        frames = np.zeros((12, 6 * upsampling, 8 * upsampling), int)
        step = 4 // upsampling
        np.add.at(
            frames, (events["frame"], events["y"] // step, events["x"] // step), events["value"]
        )
        return frames

    @pytest.mark.parametrize("value_type", [None, "u2"])
    def test_each_job_decodes_what_it_needs_once(self, events, write, value_type):
        path = write(value_type=value_type)
        frames = self.draw(events)
        for options, expected in [
            ({}, frames),
            ({"sum_frames": True}, frames.sum(0)),
            ({"view": "virtual"}, frames.sum((1, 2))),
            ({"upsampling": 2}, self.draw(events, 2)),
            ({"upsampling": 4, "view": "virtual"}, frames.sum((1, 2))),
        ]:
            assert_array_equal(hs.load(path, **options).data, expected)
            assert count_calls() == once(0, 1, 2)
        at_opening = () if value_type else (0,)
        assert_array_equal(hs.load(path, first_frame=9, last_frame=10).data, frames[9])
        assert count_calls() == once(*at_opening, 2)
        lazy = hs.load(path, lazy=True, chunks=(1, 6, 8)).data
        assert sorted(trial.CALLS) == list(at_opening)
        assert_array_equal(lazy.compute(), frames)
        assert count_calls() == once(0, 1, 2)
        assert_array_equal(pickle.loads(pickle.dumps(lazy)).compute(), frames)

    @pytest.mark.parametrize("upsampling", [1, 4])
    def test_table(self, events, write, upsampling):
        table = read_events(write(), upsampling=upsampling)
        assert count_calls() == once(0, 1, 2)
        order = np.argsort(events["frame"], kind="stable")
        for name in ("frame", "value", "id"):
            assert_array_equal(table[name], events[name][order])
        assert_array_equal(table["x"], events["x"][order] * upsampling // 4)
        assert table["id"].dtype == np.uint64

    def test_masks_and_counting_go_by_whole_pixels(self, events, write, tmp_path):
        mask = np.zeros((6, 8), bool)
        mask[2, 3] = True
        expected = self.draw(events, 4)
        expected[:, 8:12, 12:16] = 0
        assert_array_equal(hs.load(write(), upsampling=4, mask=mask).data, expected)
        left_out = np.arange(12) % 3 == 1
        expected = self.draw(events) * ~left_out[:, None, None]
        assert_array_equal(hs.load(write(), navigation_mask=left_out).data, expected)
        pair = {"frame": np.zeros(2, int), "y": [4, 4], "x": [4, 11], "value": 1, "id": 0}
        path = trial.write_counted(tmp_path / "b.counted", pair)
        assert read_events(path, counting=True)["x"].tolist() == [1.5]
        assert np.argwhere(hs.load(path, counting=True, upsampling=2).data).tolist() == [[0, 3, 4]]
        with pytest.raises(OptionError, match="upsampling=3 must divide the file's 4 sub-pixel"):
            hs.load(path, upsampling=3)

    def test_salvage_in_a_scan(self, events, write):
        path = write(scan=[4, 3])
        trial.damage_block(path, 1)
        with pytest.raises(FormatError, match="salvage=True keeps the intact events"):
            hs.load(path)
        count_calls()
        with pytest.warns(FormatWarning, match="salvaged"):
            signal = hs.load(path, salvage=True)
        assert count_calls() == once(0, 1, 2)
        expected = self.draw(events).reshape(3, 4, 6, 8)
        expected[1] = 0
        assert_array_equal(signal.data, expected)
        assert lost_frames(signal) == [4, 5, 6, 7]

    def test_stated_bounds_are_checked(self, write, tmp_path):
        with pytest.raises(FormatError, match="a pixel has over 1 events in one frame"):
            hs.load(write(most_per_pixel=1))
        with pytest.raises(FormatError, match="its values do not fit uint8"):
            hs.load(write(most_per_pixel=20, value_type="u1"))
        apart = {"frame": np.array([0, 0, 1]), "y": 0, "x": [0, 4, 0], "value": 65535, "id": 0}
        path = trial.write_counted(tmp_path / "b.counted", apart, most_per_pixel=1)
        assert hs.load(path).data.dtype == np.uint16
        assert hs.load(path, sum_frames=True).data[0, :2].tolist() == [131070, 65535]


class TestStampedHits:
    @pytest.fixture
    def events(self, add_format, random):
        add_format("stamped", columns=["y", "x", "time", "tot"])
        return {
            "time": np.arange(400) * 30 + random.integers(0, 30, 400),
            "y": random.integers(0, 6, 400),
            "x": random.integers(0, 8, 400),
            "tot": random.integers(1, 1000, 400),
        }

    @pytest.fixture
    def write(self, events, tmp_path):
        return lambda stated, **header: trial.write_stamped(
            tmp_path / "a.stamped", events, stated, **header
        )

    @staticmethod
    def draw(events, weights=1):
        frames = np.zeros((12, 6, 8), int)
        np.add.at(frames, (events["time"] // 1000, events["y"], events["x"]), weights)
        return frames

    @pytest.mark.parametrize("stated", [False, True])
    def test_each_job_decodes_once(self, events, write, stated):
        path = write(stated)
        frames = self.draw(events)
        cut = {"frame_time": "1 us"}
        for options, expected in [
            ({}, frames.sum(0)),
            (cut, frames),
            (cut | {"weight": "tot"}, self.draw(events, events["tot"])),
            (cut | {"lazy": True, "chunks": (1, 6, 8)}, frames),
            (cut | {"view": "virtual"}, frames.sum((1, 2))),
            (cut | {"view": "virtual", "lazy": True}, frames.sum((1, 2))),
            (cut | {"view": "virtual", "navigation_shape": (12,)}, frames.sum((1, 2))),
        ]:
            assert_array_equal(np.asarray(hs.load(path, **options).data), expected)
            assert count_calls() == once(0, 1, 2, 3)
        assert_array_equal(read_events(path)["time"], events["time"])
        assert count_calls() == once(0, 1, 2, 3)

    def test_a_table_larger_than_the_cache_is_decoded_once(self, events, write, monkeypatch):
        monkeypatch.setattr(pieces, "KEPT_BYTES", 1)
        assert_array_equal(read_events(write(stated=False))["tot"], events["tot"])
        assert count_calls() == once(0, 1, 2, 3)

    def test_stated_times_need_no_pass(self, events, write):
        path = write(stated=True)
        lazy = hs.load(path, frame_time="1 us", lazy=True, chunks=(1, 6, 8)).data
        assert not count_calls()
        assert_array_equal(lazy[7].compute(), self.draw(events)[7])
        assert count_calls() == once(2)
        assert len(read_events(path, time_window=("3 us", "6 us"))["x"]) == 100
        assert count_calls() == once(1)

    @pytest.mark.parametrize("delay", [0, 1])
    def test_contexts_reach_a_worker(self, events, write, delay):
        events["time"] += delay
        path = write(stated=True)
        events["time"] -= delay
        corrections = {"pixel_delay": np.full((6, 8), delay)} if delay else {}
        lazy = hs.load(path, frame_time="1 us", lazy=True, chunks=(1, 6, 8), **corrections).data
        assert_array_equal(pickle.loads(pickle.dumps(lazy)).compute(), self.draw(events))

    def test_a_stated_index_bounds_the_type(self, events, write):
        events["y"][:] = events["x"][:] = 0
        data = hs.load(write(stated=True), frame_time="9 us").data
        assert data[:, 0, 0].tolist() == [300, 100]

    @pytest.mark.parametrize(
        ("wrong", "cause"),
        [
            ({"counts": [100, 100, 99, 100]}, "100 events, but should have 99"),
            ({"ranges": [(0, 5000)] * 4}, "outside the stated 0 to 5000"),
            ({"ranges": [(0, 2**70)] * 4}, "piece 0: the stated .* is impossible"),
        ],
    )
    def test_a_stated_index_is_checked(self, events, write, wrong, cause):
        path = write(stated=True, **wrong)
        with pytest.raises(FormatError, match=cause):
            hs.load(path)
        assert hs.load(path, salvage=True).data.sum() == 400

    @pytest.mark.parametrize("stated", [False, True])
    def test_scan(self, events, write, stated):
        path = write(stated, scan=[4, 3])
        frames = self.draw(events)
        signal = hs.load(path)
        assert_array_equal(signal.data, frames.reshape(3, 4, 6, 8))
        assert scan_axes(signal) == [(4, 2, "nm"), (3, 3, "nm")]
        assert_array_equal(hs.load(path, view="virtual").data, frames.sum((1, 2)).reshape(3, 4))
        assert_array_equal(hs.load(path, frame_time="1 us").data, frames)
        assert_array_equal(hs.load(path, sum_frames=True).data, frames.sum(0))
        assert hs.load(path, view="spectrum").data.sum() == 400

    def test_a_truncated_file_is_salvaged(self, events, write):
        path = write(stated=True)
        path.write_bytes(path.read_bytes()[:-1])
        with pytest.raises(FormatError, match="truncated.*salvage=True"):
            read_events(path)
        with pytest.warns(FormatWarning, match="salvaged 300 events"):
            assert_array_equal(read_events(path, salvage=True)["time"], events["time"][:300])
