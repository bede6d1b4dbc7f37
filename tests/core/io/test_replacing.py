"""No command and no writer destroys a file."""

import itertools
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import hyperspy.api as hs
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support import timepix_files as tpx

from rsciio_detectors import FormatWarning, read_events
from rsciio_detectors.cli import main
from rsciio_detectors.core.io import replacing


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def filled(value, frames=3):
    signal = hs.signals.Signal2D(np.full((frames, 4, 5), value, "u2"))
    signal.metadata.General.title = f"number {value}"
    return signal


def contents():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


def test_raw_data_in_the_place_of_the_output_are_kept(random, capsys):
    hits = [tpx.random_hits(random, 20, 999) for _ in "ab"]
    for name, each in zip(("a.t3pa", "b.t3p"), hits, strict=True):
        tpx.hit_file(Path(name), each)
    old = contents()
    assert main(["convert", "a.t3pa", "b.t3p"]) == 1
    advice = capsys.readouterr().err
    assert "--to" in advice and "--overwrite" not in advice
    assert main(["convert", "a.t3pa", "b.t3p", "--to", "den"]) == 1
    assert contents() == old

    assert main(["convert", "a.t3pa", "b.t3p", "--overwrite"]) == 0
    assert "kept as b.old.t3p" in capsys.readouterr().err
    new = contents()
    assert (new["b.old.t3p"], new["b.old.t3p.info"]) == (old["b.t3p"], old["b.t3p.info"])
    assert_array_equal(read_events("b.t3p")["toa"], hits[0]["toa"])
    assert main(["convert", "a.t3pa", "b.t3p", "--overwrite"]) == 0
    assert contents().keys() == new.keys()


@pytest.mark.parametrize("extension", ["rpl", "den", "pmf", "hspy"])
def test_each_old_set_is_kept_and_loads(extension):
    options = {} if extension == "hspy" else {"sidecar": False}
    filled(1).save(f"a.{extension}")
    for value, mark in ((2, "old"), (3, "old2")):
        filled(value).save(f"b.{extension}", overwrite=True, **options)
        assert main(["convert", f"a.{extension}", f"b.{extension}", "--overwrite"]) == 0
        assert_array_equal(hs.load(f"b.{mark}.{extension}").data, filled(value).data)


@pytest.mark.parametrize(
    "protected", ["a.rpl", "a.raw", "a.rpl.hsmeta.json", "a.pmf.dsc", "a.pmf.idx", "a.hspy"]
)
def test_a_protected_file_stays(protected):
    target = "a.rpl" if protected == "a.raw" else ".".join(protected.split(".")[:2])
    filled(1).save(target)
    filled(2, frames=1).save("other.deep")
    Path(protected).chmod(0o444)
    old = contents()
    assert main(["convert", "other.deep", target, "--overwrite"]) == 1
    assert contents() == old


@pytest.fixture(params=["this system", "Windows"])
def system(request, monkeypatch):
    """Imitate Windows: its lock files, and a `realpath` that at times has the long prefix."""
    if request.param != "Windows" or os.name == "nt":
        return
    calls = itertools.count()
    realpath, open_file, close_file = os.path.realpath, os.open, os.close
    temporary_flag = 1 << 30
    temporary = {}

    def add_prefix(path, **options):
        prefix = "\\\\?\\" if next(calls) % 3 == 0 else ""
        return prefix + realpath(path, **options)

    def open_temporary(path, flags, *arguments, **options):
        descriptor = open_file(path, flags & ~temporary_flag, *arguments, **options)
        if flags & temporary_flag:
            temporary[descriptor] = path
        return descriptor

    def close_temporary(descriptor):
        if descriptor in temporary:
            os.remove(temporary.pop(descriptor))
        close_file(descriptor)

    path_module = SimpleNamespace(**vars(os.path) | {"realpath": add_prefix})
    changes = {"O_TEMPORARY": temporary_flag, "open": open_temporary, "close": close_temporary}
    windows = SimpleNamespace(**vars(os) | changes | {"path": path_module})
    monkeypatch.setattr(replacing, "os", windows)


def test_the_prefix_of_a_long_path_stays_only_if_it_was_given(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(os.path, "realpath", lambda path: r"\\?\UNC\server\share")
        plain = replacing.resolve_folder("Z:")
        long = replacing.resolve_folder(r"\\?\Z:")
    assert (plain, long) == (r"\\server\share", r"\\?\UNC\server\share")


@pytest.mark.filterwarnings("error")
def test_locks_of_other_programs_delay_no_save():
    fcntl = pytest.importorskip("fcntl")
    filled(1).save("a.rpl")
    with ExitStack() as stack:
        for path in (".", "a.rpl", "a.raw"):
            descriptor = os.open(path, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        filled(2).save("a.rpl", overwrite=True)
    assert_array_equal(hs.load("a.rpl").data, filled(2).data)


def test_a_stopped_save_holds_up_another_only_for_a_while(system, monkeypatch):
    monkeypatch.setattr(replacing, "_LOCK_PATIENCE_SECONDS", 0.05)
    with replacing.lock_for_writing("a.den"), pytest.warns(FormatWarning, match="stays locked"):
        filled(1).save("a.den")
    assert_array_equal(hs.load("a.den").data, filled(1).data)
    assert not [name for name in contents() if name.startswith(".")]


@pytest.mark.parametrize("extension", ["rpl", "pmf"])
def test_saves_at_once_leave_one_whole_set(system, extension):
    signals = [filled(value, frames=1 + value % 3) for value in range(1, 7)]
    for _ in range(5):
        with ThreadPoolExecutor(6) as pool:
            list(pool.map(lambda each: each.save(f"a.{extension}", overwrite=True), signals))
        back = hs.load(f"a.{extension}")
        value = int(back.metadata.General.title[-1])
        assert_array_equal(back.data, signals[value - 1].data)
        assert Path("a.pmf.idx").exists() == (extension == "pmf" and len(back.data) > 1)
    assert not [name for name in contents() if name.startswith(".")]


@pytest.mark.parametrize("extension", ["rpl", "pmf", "den"])
def test_a_link_has_the_companions_of_its_file(extension):
    Path("data").mkdir()
    filled(1).save(f"data/a.{extension}")
    Path(f"link.{extension}").symlink_to(f"data/a.{extension}")
    assert hs.load(f"link.{extension}").metadata.General.title == "number 1"
    filled(2, frames=2).save(f"link.{extension}", overwrite=True)
    for path in (f"link.{extension}", f"data/a.{extension}"):
        assert hs.load(path).metadata.General.title == "number 2"
        assert_array_equal(hs.load(path).data, filled(2, frames=2).data)


def test_wildcards_and_companions_give_each_file_once(capsys):
    for name in ("a.rpl", "b.pmf", "c[1].den"):
        filled(1).save(name)
    assert main(["validate", "*"]) == 0
    assert capsys.readouterr().out.split() == [
        *("a.rpl:", "valid", "b.pmf:", "valid", "c[1].den:", "valid")
    ]
    assert main(["convert", "?.*", "c[1].den", "out", "--to", "hspy"]) == 0
    assert sorted(os.listdir("out")) == ["a.hspy", "b.hspy", "c[1].hspy"]


def test_without_a_standard_error(monkeypatch, capsys):
    filled(1).save("a.den")
    monkeypatch.setattr(sys, "stderr", None)
    assert main(["convert", "a.den", "a.hspy"]) == 0
    monkeypatch.setattr(sys, "stderr", None)
    assert main(["info", "missing.den"]) == 1
    assert capsys.readouterr().out == "a.hspy\n"


def test_no_output_is_made_in_a_private_folder(monkeypatch):
    """On Windows a file keeps the permissions of the folder that it was made in."""
    modes, make = [], os.mkdir

    def mkdir(path, mode=0o777, **options):
        modes.append(mode)
        make(path, mode, **options)

    filled(1).save("a.den")
    monkeypatch.setattr(os, "mkdir", mkdir)
    assert main(["convert", "a.den", "a.hspy"]) == 0
    assert set(modes) == {0o777}
