"""Parquet holds the events with their units, axes and metadata."""

import json

import hyperspy.api as hs
import numpy as np
import pyarrow.parquet
import pytest
from support import catalogue

from rsciio_detectors import read_events, write_events
from rsciio_detectors.exports import parquet


def description_of(path):
    return json.loads(pyarrow.parquet.read_schema(path).metadata[b"rsciio_detectors"])


def units_of(path):
    schema = pyarrow.parquet.read_schema(path)
    return {field.name: field.metadata[b"unit"].decode() for field in schema if field.metadata}


@pytest.mark.parametrize("name", ["eer", "deep", "clog", "t3p", "tpx3", "tpx4", "pmf", "h5"])
def test_the_schema_describes_the_signal(name, tmp_path, run):
    source = catalogue.build(name, tmp_path / "in").path
    run("convert", source, tmp_path / "b.parquet")
    table = pyarrow.parquet.read_table(tmp_path / "b.parquet")
    for column, values in read_events(source).items():
        np.testing.assert_array_equal(table[column], values)
    signal = hs.load(source, lazy=True)
    described = description_of(tmp_path / "b.parquet")
    assert tuple(axis["size"] for axis in described["axes"]) == signal.data.shape
    assert described["axes"][-1]["scale"] == signal.axes_manager.signal_axes[0].scale
    assert described["metadata"]["General"]["original_filename"] == source.name
    assert sorted(described["original_metadata"]) == sorted(signal.original_metadata.keys())


def test_the_axes_are_those_of_the_columns(tmp_path, run):
    source = catalogue.build("eer", tmp_path / "in").path
    flags = ["--upsampling", "2", "--navigation-shape", "4,3"]
    run("convert", source, tmp_path / "b.parquet", *flags)
    axes = description_of(tmp_path / "b.parquet")["axes"]
    assert [axis["size"] for axis in axes] == [3, 4, 96, 128]


def test_values_have_their_unit_and_a_csv_has_plain_names(tmp_path, run):
    hits = {"cluster": [0, 0], "y": [1, 1], "x": [2, 3], "time": [0.0, 25], "energy": [5.5, 7]}
    write_events(tmp_path / "a.clog", hits)
    run("convert", tmp_path / "a.clog", tmp_path / "b.parquet", "--counting", "--shapes")
    units = units_of(tmp_path / "b.parquet")
    assert (units["value"], units["peak"], units["angle"]) == ("keV", "keV", "deg")
    assert "x" not in units
    run("convert", tmp_path / "a.clog", tmp_path / "b.csv")
    assert (tmp_path / "b.csv").read_text().startswith("frame,cluster,y,x,value")


def test_metadata_that_would_make_the_file_unreadable_are_named(tmp_path, run, monkeypatch):
    monkeypatch.setattr(parquet, "_MOST_BYTES", 600)
    source = catalogue.build("eer", tmp_path / "in").path
    assert "metadata (too large)" in run("convert", source, tmp_path / "b.parquet").err
    assert len(description_of(tmp_path / "b.parquet")["axes"]) == 3
