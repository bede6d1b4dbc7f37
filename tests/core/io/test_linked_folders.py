"""Paths that go up from a linked folder, which the system resolves before the two dots."""

import os
from pathlib import Path

import hyperspy.api as hs
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support import catalogue

pytestmark = pytest.mark.skipif(os.name == "nt", reason="Windows drops link/.. unresolved")

STORE = Path("today/..")


@pytest.fixture(autouse=True)
def linked_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("store/monday").mkdir(parents=True)
    Path("today").symlink_to("store/monday", target_is_directory=True)


def list_here():
    return {path.name: path.read_bytes() for path in Path().iterdir() if path.is_file()}


@pytest.mark.parametrize("name", catalogue.ALL)
def test_every_format_is_read(name):
    case = catalogue.build(name, Path("store"))
    for lazy in (False, True):
        signal = hs.load(STORE / case.path.name, lazy=lazy, **case.options)
        assert_array_equal(np.asarray(signal.data), case.data)


@pytest.mark.parametrize("extension", ["rpl", "den", "eer", "deep", "pmf", "clog"])
def test_a_save_leaves_alone_the_files_beside_the_link(extension):
    signal = hs.signals.Signal2D(np.eye(8, dtype="u2")[None].repeat(2, 0))
    signal.save(f"a.{extension}")
    before = list_here()
    signal.metadata.General.notes = "in the store"
    signal.save(STORE / f"a.{extension}")
    assert list_here() == before
    assert hs.load(STORE / f"a.{extension}").metadata.General.notes == "in the store"


@pytest.mark.parametrize("extension", ["hspy", "mrc", "tif", "npy", "deep", "csv", "toml"])
def test_a_conversion_is_written_where_the_link_leads(extension, run):
    catalogue.build("deep", Path("store"))
    run("convert", STORE / "a.deep", STORE / f"b.{extension}")
    assert Path(f"store/b.{extension}").exists()
    assert not list_here()


def test_a_command_tells_apart_two_files_that_look_alike(run):
    catalogue.build("den", Path("store"))
    catalogue.build("den", Path())
    assert run("validate", "a.den", STORE / "a.den").out.count("valid") == 2
