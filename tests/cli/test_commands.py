import inspect
import json
import subprocess
import sys
from pathlib import Path

import hyperspy.api as hs
import matplotlib.image
import mrcfile
import numpy as np
import pyarrow.parquet
import pytest
from support import assert_same, catalogue
from support import timepix_files as tpx

from rsciio_detectors import read_events
from rsciio_detectors.cli import flags
from rsciio_detectors.core.registry import plugins


@pytest.fixture
def case(tmp_path):
    return lambda name: catalogue.build(name, tmp_path / name)


def test_help_imports_nothing_heavy():
    code = "import sys\nfrom rsciio_detectors.cli import main\ntry: main(['convert', '--help'])\n"
    code += "except SystemExit: print(sorted({'numpy', 'hyperspy', 'dask'} & set(sys.modules)))"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "--group-frames" in printed
    assert printed.endswith("[]\n")


def test_every_option_has_a_flag():
    options = set(inspect.signature(read_events).parameters)
    for plugin in plugins().values():
        options |= inspect.signature(plugin.module.file_reader).parameters.keys()
    options -= {"filename", "lazy", "rpl_info", "mmap_mode", "distributed"}
    assert options == set(flags.reader_flags())


def test_info(run, case):
    movie, cube = case("eer").path, case("rpl-spectra").path
    text = run("info", movie, cube).out
    assert all(
        part in text for part in ("12 x 48 x 64", "time: 12 x 0.004 s", "Falcon 4i", "0.25 µm")
    )
    printed = run("info", "--json", movie, "missing.den", "--group-frames", 4, status=1)
    (entry,) = json.loads(printed.out)
    assert (entry["format"], entry["shape"], entry["dtype"]) == ("EER", [3, 48, 64], "uint8")
    assert printed.err == "rsciio-detectors: error: missing.den: No such file or directory\n"


@pytest.mark.parametrize("extension", ["den", "rpl", "deep", "pmf", "hspy", "zspy"])
def test_convert_with_options(extension, run, case):
    movie = case("eer")
    for overwrite in ([], ["--overwrite"]):
        run(
            "convert",
            movie.path,
            f"b.{extension}",
            "--group-frames",
            4,
            "--pixel-size",
            "2nm",
            *overwrite,
        )
    signal = hs.load(f"b.{extension}")
    np.testing.assert_array_equal(signal.data, movie.data.reshape(3, 4, 48, 64).sum(1))
    assert signal.axes_manager[-1].scale == 2
    assert "--overwrite" in run("convert", movie.path, f"b.{extension}", status=1).err


def test_convert_from_hyperspys_formats(run):
    hs.signals.Signal2D(np.arange(24.0).reshape(2, 3, 4)).save("a.hspy")
    run("convert", "a.hspy", "a.den")
    assert hs.load("a.den").data.sum() == 276


def test_mrc(run, case):
    movie = case("eer")
    run("convert", movie.path, "b.mrc", "--group-frames", 3, "--upsampling", 2)
    assert mrcfile.validate("b.mrc")
    with mrcfile.open("b.mrc") as mrc:
        assert (mrc.data.shape, mrc.data.sum(), mrc.is_image_stack()) == (
            (4, 96, 128),
            movie.data.sum(),
            True,
        )
        assert mrc.voxel_size.x == pytest.approx(0.4)
    hs.signals.Signal2D(np.full((2, 2), 0.1)).save("a.den")
    assert "--float32" in run("convert", "a.den", "c.mrc", status=1).err
    run("convert", "a.den", "c.mrc", "--float32")
    assert mrcfile.read("c.mrc")[0, 0] == np.float32(0.1)


@pytest.mark.parametrize("name", ["eer", "deep", "clog", "t3pa"])
def test_parquet(name, run, case):
    run("convert", case(name).path, "b.parquet")
    table = pyarrow.parquet.read_table("b.parquet")
    assert_same(
        {key: table[key].to_numpy() for key in table.column_names}, read_events(case(name).path)
    )


def test_hits_go_there_and_back(run, random, tmp_path):
    runs = [tpx.random_hits(random, 50, 9000) for _ in range(2)]
    runs[0]["overflow"][7] = 10
    source = tpx.hit_file(tmp_path / "a.t3pa", *runs)
    run("convert", source, "b.t3p")
    run("convert", "b.t3p", "c.t3pa")
    assert Path("c.t3pa").read_bytes() == source.read_bytes()
    assert_same(*(hs.load(each).original_metadata.as_dictionary() for each in (source, "c.t3pa")))
    run("convert", source, "d.clog", "--run", 1)
    assert read_events("d.clog")["value"].sum() == runs[1]["tot"].sum()


def test_real_hits_go_there_and_back(run, samples):
    source = samples / "timepix" / "events" / "minipix" / "test_noise.t3pa"
    run("convert", source, "b.t3p")
    run("convert", "b.t3p", "c.t3pa", "--no-sidecar")
    assert Path("c.t3pa").read_text() == source.read_text()
    assert_same(*(hs.load(each).original_metadata.as_dictionary() for each in (source, "c.t3pa")))


@pytest.mark.parametrize(("name", "factor"), [("eer", 4), ("eer-65000", 4), ("eer-65002", 2)])
def test_eer_keeps_sub_pixel_positions(name, factor, run, case):
    movie = case(name)
    run("convert", movie.path, "b.eer", "--first-frame", 2, "--last-frame", -3)
    assert_same(
        hs.load("b.eer", upsampling=factor).data, movie.read(upsampling=factor)["data"][2:-3]
    )


def test_puddles_become_clusters(run, case):
    source = case("deep").path
    run("convert", source, "b.clog")
    assert_same(*(read_events(each, counting=True)["value"] for each in ("b.clog", source)))
    np.testing.assert_array_equal(hs.load("b.clog").data, case("deep").data)


def test_many_files_and_a_bad_one(run, case, random):
    Path("bad.den").write_bytes(b"\0\0\3\0")
    frames = tpx.random_frames(random, (2, 4, 4))
    tpx.pmf(Path("two.pmf"), frames, names=["ToA", "ToT"])
    printed = run(
        "convert",
        "bad.den",
        case("eer").path,
        case("den").path,
        "two.pmf",
        "out",
        "--to",
        "den",
        "--overwrite",
        status=1,
    )
    assert sorted(path.name for path in Path("out").glob("*.den")) == [
        "a.den",
        "two_ToA.den",
        "two_ToT.den",
    ]
    bad, twin = printed.err.splitlines()
    assert "bad.den: byte 0" in bad
    assert "another file of that name" in twin


def test_a_flag_of_another_format(run, case):
    assert (
        "--upsampling does not apply"
        in run("info", case("den").path, "--upsampling", 2, status=1).err
    )


@pytest.mark.parametrize(
    ("name", "options"),
    [("eer", []), ("rpl-spectra", []), ("t3pa", ["--view", "spectrum"]), ("h5", []), ("gain", [])],
)
def test_preview(name, options, run, case):
    run("preview", case(name).path, "-o", "b.png", *options)
    assert matplotlib.image.imread("b.png").std() > 0.03


@pytest.mark.parametrize("name", [name for name in catalogue.ALL if name != "txt-series"])
def test_validate(name, run, case):
    path = case(name).path
    assert run("validate", path).out == f"{path}: valid\n"
    data = path.with_suffix(".raw") if path.suffix == ".rpl" else path
    data.write_bytes(data.read_bytes()[: data.stat().st_size // 2 - 3])
    report = run("validate", path, status=1).out
    assert name == "h5" or any(place in report for place in ("byte", "line", "frame", "directory"))


def test_validate_lists_each_damaged_frame(run, random):
    path = tpx.pmf(Path("a.pmf"), tpx.random_frames(random, (5, 2, 2)))
    lines = path.read_text().splitlines()
    lines[2], lines[9] = "1 x", "1 2 3"
    path.write_text("\n".join(lines) + "\n")
    assert [line.split(": ")[1] for line in run("validate", path, status=1).out.splitlines()] == [
        "line 3",
        "line 10",
    ]


def test_demo(run):
    for _ in range(2):
        printed = run("demo").out
    assert printed.count("Simulated") == 7
    assert matplotlib.image.imread("rsciio-detectors-demo/demo.png").shape[1] > 1000
