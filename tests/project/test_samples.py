"""Every real file against the values that other programs read from it."""

import json
import os
from contextlib import nullcontext
from pathlib import Path

import hyperspy.api as hs
import numpy as np
import pytest

from rsciio_detectors import FormatError, FormatWarning

FOLDER = os.environ.get("RSCIIO_DETECTORS_SAMPLES")
LISTS = [Path(FOLDER) / name for name in ("expected.json", "expected-next.json")] if FOLDER else []
ENTRIES = [entry for path in LISTS if path.exists() for entry in json.loads(path.read_text())]


@pytest.mark.parametrize("lazy", [False, True], ids=["eager", "lazy"])
@pytest.mark.parametrize("entry", ENTRIES, ids=lambda entry: entry["path"])
def test_expected_values(samples, entry, lazy):
    def load():
        return hs.load(samples / entry["path"], lazy=lazy, **entry["options"])

    if entry.get("error"):
        with pytest.raises(FormatError, match=Path(entry["path"]).stem):
            load()
        return
    with pytest.warns(FormatWarning) if entry.get("warns") else nullcontext():
        signal = load()
    assert hasattr(signal.data, "dask") == lazy
    data = np.asarray(signal.data)
    assert list(data.shape) == entry["shape"]
    assert data.dtype.name == entry.get("dtype", data.dtype.name)
    if data.dtype.kind == "f":
        assert data.sum(dtype=np.float64) == pytest.approx(entry["sum"], rel=1e-9, abs=1e-6)
    else:
        assert sum(data[data != 0].tolist()) == entry["sum"]
    for *place, value in entry["probes"]:
        assert data[tuple(place)] == value
