"""Serval's measurement_metadata.json."""

import json

import hyperspy.api as hs
import pytest
from support import tpx3_files as asi

from rsciio_detectors import FormatWarning


def write_stream(folder):
    folder.mkdir(exist_ok=True)
    return asi.write(folder / "a.tpx3", [asi.hit(1, 2, 40_000 * k) for k in range(9)])


@pytest.mark.parametrize("folder", ["raw", "."])
def test_it_is_kept_and_mapped(folder, tmp_path):
    document = json.loads(asi.measurement(tmp_path).read_text())
    loaded = hs.load(write_stream(tmp_path / folder))
    signals = [loaded]
    for name in ("b.hspy", "b.den"):
        loaded.save(tmp_path / name)
        signals.append(hs.load(tmp_path / name))
    for signal in signals:
        kept = signal.original_metadata.Serval.as_dictionary()
        assert json.loads(json.dumps(kept, default=lambda array: array.tolist())) == document
        general, detector = signal.metadata.General, signal.metadata.Acquisition_instrument.Detector
        assert (general.date, general.time) == ("2026-08-07", "12:52:45.123000")
        assert (general.time_zone, general.notes) == ("+02:00", "Dark, 20 °C")
        assert (detector.bias_voltage, detector.bias_voltage_units) == (50, "V")
        assert (detector.serial_number, detector.polarity) == ("2000050", "Positive")
        assert detector.trigger_mode == "CONTINUOUS"


def test_that_of_another_folder_is_not_taken(tmp_path):
    asi.measurement(tmp_path)
    assert "Serval" not in hs.load(write_stream(tmp_path / "other")).original_metadata


@pytest.mark.parametrize("options", [{}, {"frame_time": "2 ms"}, {"time_window": ("1 ms", None)}])
def test_the_shutter_does_not_change_the_exposure(options, tmp_path):
    path = write_stream(tmp_path / "raw")
    plain = hs.load(path, **options).metadata.Acquisition_instrument.Detector
    asi.measurement(tmp_path)
    described = hs.load(path, **options).metadata.Acquisition_instrument.Detector
    for name in ("frames", "exposure_per_frame", "integration_time"):
        assert described.get_item(name) == plain.get_item(name)


@pytest.mark.parametrize("content", [b"", b'{"StartDateTime": "20', b"[1]", b"[" * 9999])
def test_a_damaged_file_costs_only_its_items(content, tmp_path):
    asi.measurement(tmp_path).write_bytes(content)
    with pytest.warns(FormatWarning, match="left out.*measurement_metadata.json"):
        signal = hs.load(write_stream(tmp_path / "raw"))
    assert signal.data.sum() == 9 and "Serval" not in signal.original_metadata


@pytest.mark.parametrize(
    ("change", "lost"),
    [
        ({"StartDateTime": "2026-08-07"}, "General.time"),
        ({"StartDateTime": 5}, "General.date"),
        ({"CommentAtTimeOfMeasurement": {"a": 1}}, "General.notes"),
        (
            {"Detector": {"Config": {"BiasVoltage": 10**400}}},
            "Acquisition_instrument.Detector.bias_voltage",
        ),
    ],
)
def test_a_damaged_item_costs_only_itself(change, lost, tmp_path):
    asi.measurement(tmp_path, **change)
    with pytest.warns(FormatWarning, match="is left out of the metadata"):
        metadata = hs.load(write_stream(tmp_path / "raw")).metadata
    assert not metadata.has_item(lost)
    assert metadata.has_item("General.notes") or metadata.has_item("General.date")
