"""Every real file of events returns whole from a store."""

import os
from pathlib import Path

import hyperspy.api as hs
import numpy as np
import pytest

from rsciio_detectors import read_events, read_triggers

same = np.testing.assert_array_equal
FOLDER = os.environ.get("RSCIIO_DETECTORS_SAMPLES")
WITH_TRIGGERS = (".t3pa", ".t3p", ".t3r", ".tpx3")
SUFFIXES = (*WITH_TRIGGERS, ".tpx4", ".eer", ".deep", ".clog", ".plog")
FILES = sorted(Path(FOLDER).rglob("*")) if FOLDER else []
# Some of the files have faults of their own, which other tests are about.
pytestmark = pytest.mark.filterwarnings("ignore::rsciio_detectors.FormatWarning")


def require_same_rows(found, expected):
    assert {name: each.dtype for name, each in found.items()} == {
        name: each.dtype for name, each in expected.items()
    }
    found_order = np.lexsort([found[name] for name in expected])
    expected_order = np.lexsort(list(expected.values()))
    for name in expected:
        same(found[name][found_order], expected[name][expected_order], name)


@pytest.mark.parametrize(
    "source", [path for path in FILES if path.suffix in SUFFIXES], ids=lambda path: path.name
)
def test_a_real_file_returns_whole(source, run):
    assert "cannot store" not in run("convert", source, "b.nx5").err
    finest = {"upsampling": 2} if source.suffix == ".eer" else {}
    require_same_rows(read_events("b.nx5", **finest), read_events(source, **finest))
    if source.suffix in WITH_TRIGGERS:
        require_same_rows(read_triggers("b.nx5"), read_triggers(source))

    stored, original = hs.load("b.nx5"), hs.load(source)
    same(stored.data, original.data)
    assert stored.data.dtype == original.data.dtype
    assert stored.axes_manager.as_dictionary() == original.axes_manager.as_dictionary()
    for name, node in original.original_metadata.as_dictionary().items():
        np.testing.assert_equal(stored.original_metadata.as_dictionary()[name], node)
    for name, node in original.metadata.as_dictionary().items():
        if name != "General":  # it names the file, and how that was loaded
            np.testing.assert_equal(stored.metadata.as_dictionary()[name], node)
