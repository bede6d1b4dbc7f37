"""The NXevent_data of other programs."""

import pickle

import h5py
import hyperspy.api as hs
import numpy as np
import pytest
from support import nexus_files
from support.nexus_files import EPOCH, PERIOD, SHAPE, add_bank, frames_of

from rsciio_detectors import (
    FormatError,
    FormatWarning,
    OptionError,
    iter_events,
    read_events,
    read_triggers,
)
from rsciio_detectors.nexus import foreign

same = np.testing.assert_array_equal
DETECTOR = "/scan_1/beamline/panel"
BANK = f"{DETECTOR}/panel_events"
EVENTS = nexus_files.random_events(np.random.default_rng(1))
FRAMES = frames_of(EVENTS)
TIMES = EVENTS["pulse"] * PERIOD + EVENTS["offset"]


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(foreign, "EVENTS_PER_PIECE", 64)


@pytest.fixture
def path(tmp_path):
    return add_bank(tmp_path / "a.nx5", EVENTS)


def replace(path, name, values, **attributes):
    with h5py.File(path, "a") as file:
        file[BANK].pop(name, None)
        file[BANK][name] = values
        if attributes:
            file[BANK][name].attrs.update(attributes)


def change(path, name, row, value):
    with h5py.File(path, "a") as file:
        file[BANK][name][row] = value


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    "numbers",
    [
        np.arange(48, dtype="u1").reshape(SHAPE),
        np.arange(48).reshape(8, 6).T + 1_000_000,
        np.random.default_rng(2).permutation(500)[:48].reshape(SHAPE).astype(">i4") - 100,
        np.arange(48) * 2,
        np.arange(48).reshape(2, 3, 8),
    ],
    ids=["rows", "columns", "random", "line", "panels"],
)
def test_any_numbering_gives_the_image(numbers, lazy, tmp_path):
    signal = hs.load(add_bank(tmp_path / "a.nx5", EVENTS, numbers=numbers), lazy=lazy)
    same(np.squeeze(pickle.loads(pickle.dumps(signal.data))), FRAMES.sum(0).reshape(numbers.shape))


def test_pulses_are_triggers(path):
    same(read_triggers(path)["time"], PERIOD * np.arange(12))
    same(hs.load(path, trigger="pulse").data, FRAMES)
    events = read_events(path, trigger="pulse")
    same(events["time"], TIMES)
    same(events["trigger"], EVENTS["pulse"])
    same(events["delay"], EVENTS["offset"])
    assert hs.load(path).original_metadata.NeXusEvents.first_pulse.time == EPOCH
    with pytest.raises(OptionError, match="pulse"):
        hs.load(path, trigger="tdc1_rising")


def test_an_event_after_the_next_pulse_keeps_its_time_in_its_own(path):
    change(path, "event_time_offset", 0, PERIOD + 5)
    events = read_events(path, trigger="pulse")
    assert (events["delay"][0], events["time_in_pulse"][0]) == (5, PERIOD + 5)


def test_the_stream_has_every_event(path):
    pieces = list(iter_events(path))
    same(np.concatenate([piece["x"] for piece in pieces]), EVENTS["x"])


@pytest.mark.parametrize(
    ("unit", "ns", "dtype"),
    [("microsecond", 1e3, "f4"), ("us", 1e3, "u2"), ("s", 1e9, "f8"), ("ps", 1e-3, "i8")],
)
def test_any_unit_of_time(unit, ns, dtype, path):
    offsets = EVENTS["offset"] / ns
    if dtype[0] != "f":
        offsets = offsets.round()
    replace(path, "event_time_offset", offsets.astype(dtype), units=unit)
    replace(path, "event_time_zero", 7 + np.arange(12) / 1000, units=np.bytes_("second"))
    same(read_events(path)["time"], TIMES)
    same(hs.load(path, trigger="pulse").data, FRAMES)


@pytest.mark.parametrize(
    "options", [{"weight": "tot"}, {"view": "spectrum"}, {"tot_window": (1, 9)}, {"time_walk": [1]}]
)
def test_options_on_values_need_a_time_over_threshold(options, path):
    with pytest.raises(OptionError):
        hs.load(path, **options)


def test_a_store_is_made_from_it(path, run):
    add_bank(path, EVENTS, "rear")
    run("convert", path, "b.nx5", "--trigger", "pulse", "--group", "panel_events")
    same(hs.load("b.nx5").data, FRAMES)
    same(read_events("b.nx5")["time_in_pulse"], EVENTS["offset"])


def test_an_index_may_be_closed(path):
    replace(path, "event_index", EVENTS["pulse"].searchsorted(np.arange(13)))
    same(read_events(path)["time"], TIMES)


def test_the_pixel_size_calibrates_the_image(path):
    with h5py.File(path, "a") as file:
        for name in ("x_pixel_size", "y_pixel_size"):
            file[DETECTOR][name] = np.float32(0.055)
            file[DETECTOR][name].attrs["units"] = "mm"
    axis = hs.load(path).axes_manager[0]
    assert (axis.scale, axis.units) == (55, "µm")


def test_several_banks_need_a_choice(path):
    other = nexus_files.random_events(np.random.default_rng(3))
    add_bank(path, other, "rear", np.arange(100, 148).reshape(SHAPE))
    for wrong in ({}, {"group": "front"}):
        with pytest.raises(OptionError, match=f"group=.*{BANK}, .*rear_events"):
            hs.load(path, **wrong)
    same(hs.load(path, group=BANK).data, FRAMES.sum(0))
    same(read_events(path, group="rear_events")["x"], other["x"])


def test_a_detector_may_link_to_its_events(path):
    add_bank(path, EVENTS, "rear", np.arange(100, 148).reshape(SHAPE))
    with h5py.File(path, "a") as file:
        file.move(BANK, "/scan_1/bank1")
        file[DETECTOR]["events"] = h5py.SoftLink("/scan_1/bank1")
    same(hs.load(path, group="bank1").data, FRAMES.sum(0))


@pytest.mark.parametrize(
    ("name", "row", "value", "message"),
    [
        ("event_index", 5, 1, r"event_index\[5\]: the index decreases"),
        ("event_index", 11, 501, r"event_index\[11\]: 501 is outside the 500 events"),
        ("event_index", 0, 1, "belong to no pulse"),
        ("event_id", 300, 49, r"event_id\[300\]: 49 is not a pixel"),
        ("event_id", 70, 0, r"event_id\[70\]: 0 is not a pixel"),
        ("event_time_zero", 2, 2**64 - 1, r"event_time_zero\[2\]"),
    ],
)
def test_an_inconsistent_file_is_refused_with_the_place(name, row, value, message, path):
    change(path, name, row, value)
    with pytest.raises(FormatError, match=message):
        hs.load(path)


def test_salvage_leaves_out_only_the_wrong_events(path):
    change(path, "event_id", 300, 49)
    offsets = np.where(np.arange(500) == 7, np.nan, EVENTS["offset"])
    replace(path, "event_time_offset", offsets, units="ns")
    with pytest.raises(FormatError, match=r"event_time_offset\[7\]: nan.*salvage=True"):
        read_events(path)
    with pytest.warns(FormatWarning, match="498 events"):
        same(read_events(path, salvage=True)["time"], np.delete(TIMES, [7, 300]))


def test_nothing_is_made_up(path):
    replace(path, "event_time_offset", EVENTS["offset"])
    with pytest.raises(FormatError, match="event_time_offset: its attribute units is None"):
        hs.load(path)
    with h5py.File(path, "a") as file:
        file[BANK]["event_id"].resize((1000,))
    with pytest.raises(FormatError, match="event_id: chunks are missing"):
        hs.load(path)


def test_a_truncated_file_is_refused(path):
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(FormatError, match="truncated"):
        hs.load(path)


@pytest.mark.parametrize("name", [f"{BANK}/event_id", BANK, f"{DETECTOR}/detector_number"])
@pytest.mark.parametrize("through_soft_link", [False, True])
def test_links_to_other_files_are_not_followed(name, through_soft_link, path, tmp_path):
    other = add_bank(tmp_path / "b.nx5", EVENTS)
    with h5py.File(path, "a") as file:
        del file[name]
        file["outside"] = h5py.ExternalLink(str(other), "/")
        file[name] = (
            h5py.SoftLink(f"/outside{name}")
            if through_soft_link
            else h5py.ExternalLink(str(other), name)
        )
    with pytest.raises(FormatError, match="another file|no NXevent_data|shape is unknown"):
        hs.load(path)


def test_the_neutrons_of_rustpix(samples, tmp_path, monkeypatch):
    rustpix = pytest.importorskip("rustpix")
    source = samples / "timepix/tpx3/background.tpx3"
    path = tmp_path / "neutrons.h5"
    batch = rustpix.process_tpx3_neutrons(str(source), collect=True, output_path=str(path))
    theirs = batch.to_numpy()
    monkeypatch.setattr(foreign, "EVENTS_PER_PIECE", 10_000)
    ours = read_events(path, file_format="NeXusEvents")
    signal = hs.load(path, file_format="NeXusEvents", weight="tot")
    same(ours["time_in_pulse"], 25 * theirs["tof"])
    same(ours["tot"], 25 * theirs["tot"].astype(int))
    same(ours["n_hits"], theirs["n_hits"])
    for name in "xy":
        same(ours[f"stored_{name}"], theirs[name])
        same(ours[name], np.floor(theirs[name] / 8 + 0.5))
    assert signal.data.shape == (514, 514)
    assert signal.data.sum() == ours["tot"].sum()
    assert signal.metadata.Signal.quantity == "ToT (ns)"
