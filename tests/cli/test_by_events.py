"""A conversion by events gives what a load gives, or a warning names what is left out."""

from pathlib import Path

import hyperspy.api as hs
import numpy as np
import pyarrow.parquet
import pytest
from support import catalogue, tpx3_files
from support import timepix_files as tpx

from rsciio_detectors import FormatWarning, read_events, read_triggers, write_events

same = np.testing.assert_array_equal
SECOND = 40_000_000
"""In ToA."""
TRIGGER = 10


def a_minute(period=None):
    """Pixel k is hit at k + 0.5 s with a ToT of k + 1, and a trigger comes at each tenth second."""
    rows = []
    for k in range(60):
        if k % 10 == 0:
            rows.append((0, k * SECOND, TRIGGER, 0, 0))
        rows.append((k, k * SECOND + SECOND // 2, 0, 0, k + 1))
    rows = np.array(rows, tpx.T3P)
    if period:
        rows["toa"] %= period
    return rows


def rows_of(path):
    """Decode a t3p or a t3pa without the reader."""
    if path.endswith("t3p"):
        return np.fromfile(path, tpx.T3P)
    _, index, toa, tot, ftoa, overflow = np.loadtxt(path, np.int64, skiprows=1, ndmin=2).T
    return np.rec.fromarrays([index, toa, overflow, ftoa, tot], tpx.T3P)


def assert_same_table(first, second):
    assert list(first) == list(second)
    for name in first:
        same(first[name], second[name], strict=True)


@pytest.fixture
def minute(run):
    return tpx.hit_file(Path("minute.t3pa"), a_minute(2**30), interface="AdvaPIX")


@pytest.mark.parametrize("target", ["b.t3p", "b.t3pa"])
@pytest.mark.parametrize(
    ("words", "kept"),
    [
        (["--time-window", "30s", "40s"], range(30, 40)),
        (["--tot-window", 56, "none"], range(55, 60)),
        (["--mask", "mask.txt"], [k for k in range(60) if k not in (3, 27)]),
        (["--rollover", 2**30], range(60)),
    ],
)
def test_selected_hits_keep_their_times_and_triggers(target, words, kept, minute, run):
    Path("mask.txt").write_text("3\n27\n")
    assert not run("convert", minute, target, *words).err
    truth = a_minute()
    same(rows_of(target), truth[(truth["overflow"] == TRIGGER) | np.isin(truth["index"], kept)])
    same(read_triggers(target)["time"], 1e10 * np.arange(6))
    same(read_events(target)["time"], 1e9 * (np.array(kept) + 0.5))


def test_triggers_outlast_an_empty_selection(minute, run):
    run("convert", minute, "b.t3p", "--tot-window", 500, "none")
    same(rows_of("b.t3p")["toa"], 10 * SECOND * np.arange(6))


def test_every_row_is_copied_as_stored(minute, run):
    assert not run("convert", minute, "b.t3p").err
    same(rows_of("b.t3p"), a_minute(2**30))
    assert_same_table(read_events("b.t3p"), read_events(minute))


@pytest.mark.parametrize("target", ["b.t3p", "b.t3pa"])
def test_triggers_stay_in_their_runs(target, run):
    runs = [a_minute()[:25], a_minute()[:3], a_minute()[1:9], a_minute()[:14]]
    source = tpx.hit_file(Path("a.t3pa"), *runs)
    assert not run("convert", source, target, "--tot-window", 5, 20).err
    assert_same_table(read_triggers(target), read_triggers(source))
    assert_same_table(read_events(target), read_events(source, tot_window=(5, 20)))
    for number, triggers in [(2, 0), (3, 2)]:
        words = ["--run", number, "--tot-window", 5, 20, "--overwrite"]
        assert not run("convert", source, target, *words).err
        assert (rows_of(target)["overflow"] == TRIGGER).sum() == triggers


def test_triggers_are_merged_across_pieces(run, random):
    rows = tpx.random_hits(random, 500_000, 10**8)
    rows[::1000] = [(0, toa, TRIGGER, 0, 0) for toa in range(0, 10**8, 200_000)]
    source = tpx.hit_file(Path("a.t3p"), rows)
    assert not run("convert", source, "b.t3p", "--tot-window", 100, "none").err
    written = rows_of("b.t3p")
    same(written[written["overflow"] == TRIGGER], rows[::1000])
    same(written[written["overflow"] == 0], rows[rows["tot"] >= 100])


@pytest.mark.parametrize("form", ["t3r", "old t3p"])
def test_a_period_that_only_the_form_tells_is_unwrapped(form, run):
    rows = a_minute()
    if form == "t3r":
        rows = tpx.fit_t3r(rows[rows["overflow"] == 0])
        stored = rows.copy()
        stored["toa"] %= 2**30
        source = tpx.t3r(Path("a.t3r"), stored)
    else:
        rows["toa"] *= 4
        source = Path("a.t3p")
        rows.astype(
            [(name, "<u4" if name == "toa" else tpx.T3P[name]) for name in tpx.T3P.names]
        ).tofile(source)
    assert not run("convert", source, "b.t3pa").err
    same(rows_of("b.t3pa"), rows)


@pytest.mark.parametrize("target", ["b.clog", "b.csv", "b.parquet"])
def test_an_output_without_triggers_says_so(target, minute, run):
    assert run("convert", minute, target).err.count("has the hits but not the triggers") == 1


@pytest.mark.parametrize("words", [["--markers"], ["--trigger", "external"]])
def test_a_table_may_hold_the_triggers(words, minute, run):
    assert not run("convert", minute, "b.parquet", *words).err
    table = pyarrow.parquet.read_table("b.parquet")
    assert table.schema.field("time").metadata == {b"unit": b"ns"}
    assert table.schema.field("x").metadata is None
    if "overflow" in table.column_names:
        same(table["toa"], a_minute()["toa"])
    else:
        same(table["trigger"], np.arange(60) // 10)


@pytest.mark.parametrize("target", ["b.t3p", "b.t3pa", "b.clog"])
def test_the_triggers_of_a_tdc_are_named(target, run):
    words = [tpx3_files.trigger(960, 1), tpx3_files.hit(3, 4, 1000)]
    source = tpx3_files.write(Path("a.tpx3"), words)
    assert run("convert", source, target).err.count("has the hits but not the triggers") == 1
    with pytest.warns(FormatWarning, match="has the hits but not the triggers"):
        write_events(target, read_events(source, clusters=True), like=source)


def test_markers_of_lost_data_are_kept_or_named(run):
    rows = np.array([(5, 10, 0, 0, 9), (116, 20, 1, 0, 0), (117, 40, 1, 0, 0)], tpx.T3P)
    source = tpx.hit_file(Path("a.t3pa"), rows)
    assert "left out" not in run("convert", source, "b.t3p").err
    same(rows_of("b.t3p"), rows)
    said = run("convert", source, "c.t3p", "--tot-window", 1, "none").err
    assert "markers of lost data are left out" in said


@pytest.mark.parametrize("words", [[], ["--energy-window", "1keV", "none"]])
def test_energies_are_kept_or_named(words, run):
    header = "Index\tMatrix Index\tToA\tToT\tFToA\tOverflow\tEnergy\n"
    Path("a.t3pa").write_text(header + "0\t0\t5\t0\t0\t10\t0\n1\t7\t90\t20\t0\t0\t1.1\n")
    assert not run("convert", "a.t3pa", "b.t3pa", *words).err
    same(np.loadtxt("b.t3pa", skiprows=1), np.loadtxt("a.t3pa", skiprows=1))
    assert "left out: energy" in run("convert", "a.t3pa", "b.t3p", *words).err
    run("convert", "a.t3pa", "b.clog", *words)
    assert "[7, 0, 1.100000, 0" in Path("b.clog").read_text()
    assert hs.load("b.clog").metadata.Signal.quantity == "Energy (keV)"


@pytest.mark.parametrize("dtype", ["u1", "i8", "f4"])
@pytest.mark.parametrize("target", ["b.deep", "b.clog"])
def test_the_type_and_the_quantity_are_kept(dtype, target, run):
    frames = hs.signals.Signal2D(3 * np.eye(4, dtype=dtype))
    frames.metadata.set_item("Signal.quantity", "Counts")
    frames.save("a.clog")
    assert not run("convert", "a.clog", target).err
    same(hs.load(target).data, frames.data, strict=True)
    assert hs.load(target).metadata.Signal.quantity == "Counts"


@pytest.mark.parametrize("target", ["eer", "deep", "clog", "pmf", "den"])
@pytest.mark.parametrize("name", ["eer", "deep", "pmf-x"])
def test_frames_load_as_their_source_does(name, target, run, tmp_path):
    source = catalogue.build(name, tmp_path / name).path
    if target == "eer" and name != "eer":
        assert run("convert", source, "b.eer", status=1).err
        return
    assert not run("convert", source, f"b.{target}").err
    original = hs.load(source)
    copy = hs.load(f"b.{target}")
    same(copy.data, original.data, strict=True)
    assert copy.metadata.Signal.quantity == original.metadata.Signal.quantity
    assert copy.axes_manager.as_dictionary() == original.axes_manager.as_dictionary()


@pytest.fixture
def log(run):
    """Two clusters that touch, whose fourth values are times."""
    return tpx.clog(Path("a.clog"), [[[(1, 1, 5, 0), (2, 1, 6, 12.5)], [(3, 1, 7, 0)]], []])


def test_a_mask_keeps_clusters_and_fourth_values(log, run):
    Path("mask.txt").write_text("257\n")
    assert not run("convert", log, "b.clog", "--mask", "mask.txt").err
    pixels = read_events("b.clog")
    same([pixels[name] for name in ("x", "cluster", "toa")], [[2, 3], [0, 1], [12.5, 0]])


def test_a_mask_keeps_positions_within_pixels(run, tmp_path):
    movie = catalogue.build("eer", tmp_path / "eer").path
    electrons = read_events(movie, upsampling=4)
    pixels = electrons["y"] // 4 * 64 + electrons["x"] // 4
    Path("mask.txt").write_text(f"{pixels[0]}\n")
    assert not run("convert", movie, "b.eer", "--mask", "mask.txt").err
    same(read_events("b.eer", upsampling=4)["x"], electrons["x"][pixels != pixels[0]])
    assert "sub-pixel positions" in run("convert", movie, "c.eer", "--pixel-size", "2nm").err


@pytest.mark.parametrize("words", [["b.deep"], ["b.clog", "--pixel-size", "2um"]])
def test_a_lost_fourth_value_is_named(words, log, run):
    assert "toa" in run("convert", log, *words).err
    same(hs.load(words[0]).data, hs.load(log).data)


def test_a_track_that_is_too_long_for_a_puddle_is_split(run):
    source = tpx.clog(Path("a.clog"), [[[(k, k, 5) for k in range(100)]]])
    assert "recomputed" in run("convert", source, "b.deep").err
    same(hs.load("b.deep").data, hs.load(source).data, strict=True)


@pytest.mark.parametrize("words", [["--binning", 2], ["--weight", "tot"], ["--counting"]])
def test_an_option_that_makes_images_converts_frames(words, minute, run):
    assert not run("convert", minute, "b.clog", *words).err
    assert hs.load("b.clog").data.sum() == (1830 if "tot" in words else 60)
