"""A plugin's own work on the threads of the call that opens its file."""

import threading

import hyperspy.api as hs
import pytest
from support.trial_formats import specification

from rsciio_detectors.plugin import map_on_threads

CODE = """
import threading

@reader("Searched")
def file_reader(filename):
    names = map_on_threads(lambda _: threading.current_thread().name, range(8))
    detector = Detector(width=2, height=2)
    return Frames(detector=detector, dtype="u1", starts=[0], header={"threads": names})
"""


@pytest.mark.parametrize(("threads", "default"), [(1, "2"), (2, "1")])
def test_the_option_threads_reaches_a_plugin(install, tmp_path, monkeypatch, threads, default):
    monkeypatch.setenv("RSCIIO_DETECTORS_THREADS", default)
    install("searched_plugin", specification("Searched"), CODE)
    (tmp_path / "a.searched").write_bytes(bytes(4))
    signal = hs.load(tmp_path / "a.searched", threads=threads)
    on_caller = [name == "MainThread" for name in signal.original_metadata.Searched.threads]
    assert on_caller == [threads == 1] * 8


def test_results_keep_the_order_of_the_items(monkeypatch):
    monkeypatch.setenv("RSCIIO_DETECTORS_THREADS", "2")
    second_is_done = threading.Event()

    def square(number):
        if number == 0:
            assert second_is_done.wait(60)
        second_is_done.set()
        return number**2

    assert map_on_threads(square, range(5)) == [0, 1, 4, 9, 16]


def test_an_exception_reaches_the_caller(monkeypatch):
    monkeypatch.setenv("RSCIIO_DETECTORS_THREADS", "2")
    with pytest.raises(ZeroDivisionError):
        map_on_threads(lambda number: 1 / number, [2, 1, 0])
