"""The command writes whatever `Signal.save` does."""

import hyperspy.api as hs
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from rsciio_detectors.cli import main

VALUES = np.arange(192, dtype="u1")
IMAGE = hs.signals.Signal2D(VALUES.reshape(12, 16))
SCAN = hs.signals.Signal2D(VALUES.reshape(2, 6, 4, 4))
SPECTRUM = hs.signals.Signal1D(VALUES)
CASES = [
    *((IMAGE, "den", each) for each in ("png", "bmp", "jpg", "sur", "prz", "emd", "nxs")),
    *((SCAN, "den", each) for each in ("blo", "prz", "hspy", "zspy")),
    *((SPECTRUM, "rpl", each) for each in ("pro", "prz")),
    (hs.signals.Signal2D(IMAGE.data.astype("i2")), "den", "unf"),
]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def load_values(path):
    loaded = hs.load(path)
    return loaded[0].data if isinstance(loaded, list) else loaded.data


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("signal", "source", "extension"), CASES)
def test_a_conversion_equals_a_save(signal, source, extension):
    if extension == "blo":
        pytest.importorskip("skimage")
    signal.save(f"in.{source}")
    hs.load(f"in.{source}").save(f"saved.{extension}")
    assert main(["convert", f"in.{source}", f"converted.{extension}"]) == 0
    assert_array_equal(load_values(f"converted.{extension}"), load_values(f"saved.{extension}"))


def test_a_spectrum_without_a_date_becomes_msa():
    SPECTRUM.save("in.rpl", sidecar=False)
    assert main(["convert", "in.rpl", "out.msa"]) == 0
    assert_array_equal(hs.load("out.msa").data, VALUES)


def test_too_many_dimensions_are_one_line(capsys):
    SCAN.save("in.den")
    assert main(["convert", "in.den", "out.png"]) == 1
    assert len(capsys.readouterr().err.splitlines()) == 1
