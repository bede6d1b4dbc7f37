"""What test_gui.py runs."""

import hyperspy.api as hs
import numpy as np
import pytest
from qtpy import QtCore, QtWidgets
from support import catalogue, eer_files
from support import timepix_files as tpx

from rsciio_detectors import FormatWarning
from rsciio_detectors.core.events.frames import TimeSlices
from rsciio_detectors.core.registry import plugins
from rsciio_detectors.eer.source import EERFrames


@pytest.fixture(scope="module")
def program():
    application = QtWidgets.QApplication([])
    from hyperspyui.mainwindow import MainWindow

    yield MainWindow(argv=[])
    application.processEvents()


@pytest.fixture
def window(program):
    yield program
    program.close_all_signals()
    QtWidgets.QApplication.processEvents()
    assert not program.signals


@pytest.fixture
def decoded(monkeypatch):
    """The number of frames in each batch that is decoded."""
    counts = []

    def spy_on(add_to):
        return lambda source, *args: (counts.append(len(source)), add_to(source, *args))

    for kind in (EERFrames, TimeSlices):
        monkeypatch.setattr(kind, "add_to", spy_on(kind.add_to))
    return counts


def shown(figure):
    plot = figure.axes[0]
    return plot.images[0].get_array() if plot.images else plot.lines[0].get_ydata()


def test_the_dialogs_offer_our_formats(window, monkeypatch, tmp_path):
    offers = []
    monkeypatch.setattr(window, "prompt_files", lambda kinds, *_: offers.append(kinds.split(";;")))
    window.load()
    window.load([str(catalogue.build("den", tmp_path).path)])
    window.save(window.signals)
    for plugin in (each.specification for each in plugins().values()):
        patterns = {f"*.{extension.lower()}" for extension in plugin["file_extensions"]}
        assert patterns <= set(offers[0])
        assert patterns <= set(offers[1]) or not plugin["writes"]


# HyperSpy has several readers of .h5, and the dialog cannot name one.
@pytest.mark.parametrize("name", [name for name in catalogue.ALL if name != "h5"])
def test_opens_and_plots_without_options(name, window, tmp_path):
    case = catalogue.build(name, tmp_path)
    assert window.load([str(case.path)]) == [str(case.path)]
    (wrapper,) = window.signals
    expected = case.data
    if case.options:
        expected = case.data[3] if "series" in case.options else case.data.sum(0)
    np.testing.assert_array_equal(wrapper.signal.data, expected)
    first = expected[(0,) * wrapper.signal.axes_manager.navigation_dimension]
    np.testing.assert_array_equal(shown(wrapper.signal_plot.widget().figure), first)


@pytest.mark.parametrize("extension", ["rpl", "den", "eer", "deep", "pmf", "clog"])
def test_saves(extension, window, tmp_path):
    case, target = catalogue.build("eer", tmp_path), tmp_path / f"b.{extension}"
    window.load([str(case.path)])
    window.save(window.signals, [str(target)])
    np.testing.assert_array_equal(hs.load(target).data, case.data)


def test_a_bad_file_shows_our_message_and_the_next_one_opens(window, tmp_path):
    bad, good = (catalogue.build(name, tmp_path).path for name in ("eer", "den"))
    bad.write_bytes(bad.read_bytes()[:-300])
    with pytest.warns(RuntimeWarning, match=r"FormatError: .*a.eer: frame 11.*cut short"):
        assert window.load([str(bad), str(good)]) == [str(good)]


def test_the_dialog_of_hs_load(window, tmp_path):
    case = catalogue.build("deep", tmp_path)

    def answer():
        dialog = QtWidgets.QApplication.activeModalWidget()
        if dialog is not None:
            field = dialog.findChild(QtWidgets.QLineEdit)
            field.setText(str(case.path))
            field.editingFinished.emit()
            buttons = dialog.findChildren(QtWidgets.QPushButton)
            next(button for button in buttons if "OK" in button.text()).click()

    timer = QtCore.QTimer(timeout=answer, interval=100)
    timer.start()
    np.testing.assert_array_equal(hs.load().data, case.data)


def test_a_long_movie_is_shown_from_its_first_frames(window, decoded, tmp_path):
    shape, events = (4096, 4096), [(pixel, 0, 0) for pixel in range(5, 4096**2, 40_009)]
    page = eer_files.page([eer_files.encode(events, 4096**2)], shape)
    path = str(eer_files.tiff(tmp_path / "a.eer", [page] * 2000))
    with pytest.warns(FormatWarning, match="so the signal is lazy"):
        assert window.load([path]) == [path]
    (wrapper,) = window.signals
    assert wrapper.signal.data.shape == (2000, *shape)
    assert len(shown(wrapper.navigator_plot.widget().figure)) == 2000
    np.testing.assert_array_equal(
        shown(wrapper.signal_plot.widget().figure), eer_files.image(events, shape)
    )
    assert 0 < sum(decoded) <= 4


def test_a_lazy_scan_is_shown_from_its_first_frames(window, decoded, random, tmp_path):
    hits = tpx.random_hits(random, 50_000, 256 * 256 * 400)
    hits = hits[tpx.times(hits) >= 0]
    path = tpx.hit_file(tmp_path / "a.t3p", hits)
    hs.load(path, frame_time="10 us", navigation_shape=(256, 256), lazy=True).plot()
    (wrapper,) = window.signals
    counts = np.bincount((tpx.times(hits) // 10_000).astype(int), minlength=256 * 256)
    np.testing.assert_array_equal(shown(wrapper.navigator_plot.widget().figure).ravel(), counts)
    assert 0 < sum(decoded) <= 1024
