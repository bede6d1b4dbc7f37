"""Every option of every reader and writer refuses a value of the wrong type, and says what fits."""

import inspect
import re

import hyperspy.api as hs
import numpy as np
import pint
import pytest
from support import built_in, catalogue

from rsciio_detectors import OptionError, den, read_events, read_sparse, write_events
from rsciio_detectors.core.options.given import options_of
from rsciio_detectors.core.options.option import SIGNAL, TABLE

NEVER_RIGHT = [
    object(),
    dict,
    b"abc",
    1j,
    float("nan"),
    {1, 2},
    [object(), object()],
    [[1, 2], [3]],
    (None,) * 4,
    np.array([["a", "b"], ["c", "d"]]),
    np.ones((2, 3, 5)),
    pint.Quantity(1, "kg"),
    pint.Quantity([1, 2, 3], "s"),
]
SOMETIMES_RIGHT = ["no", 2.5, -3, True, ("a", "b"), np.arange(3.0), ()]
WITHOUT_EFFECT = ("mmap_mode", "distributed")
"""RosettaSciIO's deprecated options, whose values are never looked at."""
NEEDED_WITH = {
    "detector": {"view": "virtual"},
    "bin_width": {"view": "radial"},
    "scan_step": {"navigation_shape": (4, 3)},
}
FILES = ["rpl", "den-legacy", "eer", "deep", "pmf-bare", "t3p-frames", "tpx3-frames", "clog"]
FILES += ["h5", "bmf", "bpc"]


def find_bad_refusals(call, name):
    """Return a line for each wrong value that is accepted, or refused without naming the option."""
    faults = []
    for number, value in enumerate(NEVER_RIGHT + SOMETIMES_RIGHT):
        try:
            call(**{name: value})
        except OptionError as error:
            if number < len(NEVER_RIGHT) and name not in str(error):
                faults.append(f"{name}={value!r}: {error}")
        except Exception as error:
            is_name_of_file = isinstance(value, str) and value in getattr(error, "filename", "")
            if not is_name_of_file:
                faults.append(f"{name}={value!r}: {error!r}")
        else:
            if number < len(NEVER_RIGHT):
                faults.append(f"{name}={value!r} is accepted")
    return faults


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("file", FILES)
def test_readers(file, tmp_path):
    case = catalogue.build(file, tmp_path)
    plugin = built_in()[case.plugin]

    def load(**option):
        (name,) = option
        needed = case.options | NEEDED_WITH.get(name, {}) | {"lazy": True}
        plugin.module.file_reader(case.path, **(needed | option))

    def read_table(**option):
        read_events(case.path, **option)

    faults = []
    of_signal = options_of(plugin, SIGNAL)
    for name in ("lazy", *of_signal):
        if name not in WITHOUT_EFFECT:
            faults += find_bad_refusals(load, name)
    for name in options_of(plugin, TABLE).keys() - of_signal.keys():
        faults += find_bad_refusals(read_table, name)
    assert faults == []


@pytest.mark.parametrize("read", [read_events, read_sparse])
def test_the_name_of_a_format(read, tmp_path):
    path = catalogue.build("deep", tmp_path).path
    assert find_bad_refusals(lambda **option: read(path, **option), "file_format") == []


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("plugin", built_in().values(), ids=built_in())
def test_writers(plugin, tmp_path):
    path = tmp_path / f"a.{plugin.extensions[0]}"
    signal = {"data": np.eye(4, dtype="u2")[None]}
    events = dict.fromkeys(("frame", "cluster", "y", "x", "toa", "ftoa"), np.zeros(1, int))
    events |= dict.fromkeys(("value", "tot"), np.ones(1, int))

    def save(**option):
        plugin.module.file_writer(path, signal, **option)

    def save_events(**option):
        write_events(path, events, **({"like": signal} | option))

    faults = []
    if plugin.specification["writes"]:
        for name in list(inspect.signature(plugin.module.file_writer).parameters)[2:]:
            faults += find_bad_refusals(save, name)
    if plugin.event_writer:
        for name in list(inspect.signature(plugin.event_writer.write_events).parameters)[2:]:
            faults += find_bad_refusals(save_events, name)
    assert faults == []


@pytest.mark.parametrize(
    ("option", "fitting"),
    [
        ({"sum_frames": "no"}, "True or False"),
        ({"sum_frames": 4}, "True or False"),
        ({"first_frame": pint.Quantity(2, "ms")}, "a whole number"),
        ({"dtype": "unit16"}, 'such as "uint16"'),
        ({"chunks": (1, 2), "lazy": True}, "a size for each axis of (12, 6, 8)"),
        ({"mask": ""}, "a path"),
        ({"mask": {"a": 1}}, "an array of real numbers"),
    ],
)
def test_a_refusal_says_what_would_fit(option, fitting, tmp_path):
    with pytest.raises(OptionError, match=re.escape(fitting)):
        den.file_reader(catalogue.build("den", tmp_path).path, **option)


def test_values_in_the_types_of_other_libraries_fit(tmp_path):
    case = catalogue.build("den", tmp_path)
    for truth in (1, np.True_, np.int8(1)):
        assert hs.load(case.path, sum_frames=truth).data.shape == (6, 8)
    sized = hs.load(case.path, pixel_size=pint.Quantity([1, 2], "mm"))
    assert [axis.scale for axis in sized.axes_manager.signal_axes] == [1, 2]
    for chunks in ((np.int64(6), -1, None), {0: 6}, ((6, 6), "auto", "auto")):
        assert hs.load(case.path, lazy=True, chunks=chunks).data.chunks[0] == (6, 6)
    hs.signals.Signal2D(np.eye(4, dtype="u2")).save(tmp_path / "b.deep", bit_depth=8.0)
    hs.signals.Signal2D(np.eye(4, dtype="u2")).save(tmp_path / "c.deep", bit_depth=8)
    assert (tmp_path / "b.deep").read_bytes() == (tmp_path / "c.deep").read_bytes()
