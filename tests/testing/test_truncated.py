"""The check of a truncated file must notice wrong data."""

import numpy as np
import pytest
from support import catalogue

from rsciio_detectors.testing.truncated import assert_first_events, assert_part_of_data

WRONG = {
    "shifted": lambda data: np.roll(data[:4], 1, axis=-1),
    "reordered": lambda data: data[[1, 0]],
    "padded": lambda data: np.concatenate([data, data[:1] * 0]),
    "reshaped": lambda data: data[:, :3],
}


@pytest.mark.parametrize("name", ["den", "t3p-frames"])
@pytest.mark.parametrize("wrong", WRONG)
def test_wrong_frames_are_noticed(name, wrong, tmp_path):
    case = catalogue.build(name, tmp_path)
    assert_part_of_data(case, case.data[:4], is_salvaged=True)
    with pytest.raises(AssertionError, match="truncated file"):
        assert_part_of_data(case, WRONG[wrong](case.data), is_salvaged=False)


def test_salvage_may_not_keep_a_partial_frame(tmp_path):
    case = catalogue.build("den", tmp_path)
    data = case.data[:4].copy()
    data[-1, 3:] = 0
    assert_part_of_data(case, data, is_salvaged=False)
    with pytest.raises(AssertionError, match="frame 3"):
        assert_part_of_data(case, data, is_salvaged=True)


def test_wrong_times_are_noticed(tmp_path):
    case = catalogue.build("t3p-frames", tmp_path)
    case.events["time"] += 25
    with pytest.raises(AssertionError, match="time"):
        assert_first_events(case, salvage=False)
