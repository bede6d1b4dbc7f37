"""The camera's list of defects, as a file of its own and in a gain."""

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from support import eer_files, read

from rsciio_detectors import FormatError, FormatWarning, eer

SHAPE = (12, 16)
LISTED = (
    "<point>3,1</point><area>5,2,7,3</area><row>9-10</row><col>14-14</col>"
    "<nonmaskingpoint>0,5</nonmaskingpoint><nonmaskingpoint>1,6,2,7</nonmaskingpoint>"
)


def expected():
    defects = np.zeros(SHAPE, bool)
    for place in np.s_[1, 3], np.s_[2:4, 5:8], np.s_[9:11], np.s_[:, 14], np.s_[5, 0]:
        defects[place] = True
    defects[6:8, 1:3] = True
    return defects


def load_defects(folder, text, encoding="utf-8"):
    path = folder / "SensorDefects.xml"
    path.write_text(text, encoding)
    movie = eer_files.movie(folder / "a.eer", [[(0, 0, 0)]], SHAPE)
    metadata = read("eer", movie, defects=path)["metadata"]
    return metadata["Acquisition_instrument"]["Detector"].get("defects", [])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("attribute", ["", ' xmlns="urn:camera"'])
def test_a_file_of_defects(attribute, encoding, tmp_path):
    text = f'<?xml version="1.0"?>\r\n<defects{attribute}>{LISTED}</defects>'
    assert_array_equal(load_defects(tmp_path, text, encoding), np.argwhere(expected()))


def test_the_same_list_in_a_gain(tmp_path):
    tag = (65100, "s", 0, f"<defects>{LISTED}</defects>")
    tifffile.imwrite(tmp_path / "a.gain", np.ones(SHAPE, np.float32), extratags=[tag])
    assert_array_equal(eer.defect_mask(tmp_path / "a.gain"), expected())


def test_a_sensor_without_defects(tmp_path):
    assert len(load_defects(tmp_path, "<defects/>")) == 0


@pytest.mark.parametrize(
    ("text", "cause"),
    [("<defects><point>", "malformed XML"), ("<MicroscopeImage/>", "not a list of defects")],
)
def test_other_xml_is_refused(text, cause, tmp_path):
    with pytest.raises(FormatError, match=f"SensorDefects.xml: .*{cause}"):
        load_defects(tmp_path, text)


@pytest.mark.parametrize(
    ("element", "cause"),
    [("<point>16,0</point>", "outside the sensor"), ("<area>1,2,3</area>", "1 malformed")],
)
def test_unusable_defects_are_warned_of(element, cause, tmp_path):
    with pytest.warns(FormatWarning, match=cause):
        found = load_defects(tmp_path, f"<defects>{element}<point>3,1</point></defects>")
    assert found.tolist() == [[1, 3]]
