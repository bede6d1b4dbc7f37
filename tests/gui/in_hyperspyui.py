"""What test_hyperspyui.py runs."""

import threading
import time

import hyperspy.api as hs
import numpy as np
import pytest
from qtpy import QtCore, QtTest, QtWidgets
from support import catalogue, eer_files
from support import timepix_files as tpx

from rsciio_detectors import FormatWarning, register
from rsciio_detectors.core.execute.sources import TimeSlices
from rsciio_detectors.core.registry import plugins
from rsciio_detectors.eer.source import EERFrames


@pytest.fixture(scope="module")
def program():
    application = QtWidgets.QApplication([])
    from hyperspyui.mainwindow import MainWindow

    register()  # here HyperSpy was imported first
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


@pytest.mark.parametrize("name", catalogue.ALL)
def test_opens_and_plots_without_options(name, window, tmp_path):
    case = catalogue.build(name, tmp_path)
    assert window.load([str(case.path)]) == [str(case.path)]
    (wrapper,) = window.signals
    expected = case.data
    if case.options.keys() - {"file_format"}:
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
    with pytest.warns(RuntimeWarning, match=r"FormatError: .*a.eer: frame 11.*truncated"):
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
    assert wrapper.navigator_plot.widget().figure.axes[0].get_ylabel() == "Stored bytes"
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
    assert wrapper.navigator_plot.widget().figure.axes[1].get_ylabel() == "Hits"
    assert 0 < sum(decoded) <= 1024


def until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        QtTest.QTest.qWait(10)


@pytest.fixture
def dialog_for(window):
    plugin = window.plugins["Detector files"]
    for name in plugins():
        plugin.settings[name] = "{}"

    def open_dialog(path):
        dialog = plugin.open(str(path))
        until(lambda: not dialog.is_busy)
        return dialog

    yield open_dialog
    for dialog in list(plugin.dialogs):
        dialog.done(0)


def enter(dialog, **texts):
    for name, words in texts.items():
        for box, word in zip(dialog.form.fields[name].boxes, words.split("|"), strict=False):
            if isinstance(box, QtWidgets.QLineEdit):
                box.clear()
                QtTest.QTest.keyClicks(box, word)
            else:
                box.setCurrentText(word) if word else box.click()
    until(lambda: not dialog.is_busy)


def press(dialog, button, window):
    dialog.buttons[button].click()
    until(lambda: window.signals)
    return window.signals[-1].signal


@pytest.fixture
def scan(random, tmp_path):
    hits = tpx.random_hits(random, 5000, 48 * 400 - 20)
    return tpx.hit_file(tmp_path / "a [1].t3p", hits[tpx.times(hits) >= 0])


def test_the_form_loads_what_hs_load_does_and_records_that(window, dialog_for, scan):
    from hyperspyui.recorder import Recorder

    assert window.menus["File"].actions()[1].text() == "Open detector file…"
    window.recorders.append(recorder := Recorder())
    dialog = dialog_for(scan)
    assert "gain" not in dialog.form.fields
    enter(dialog, frame_time="10 us", navigation_shape="8|6", view="virtual", detector="40|110")
    enter(dialog, tot_window="5|")
    assert dialog.outcome.text().startswith("6 (scan_y) × 8 (scan_x) of")
    assert not dialog.picture.pixmap().isNull()
    options = {"frame_time": "10 us", "navigation_shape": (8, 6), "tot_window": (5, None)}
    expected = hs.load(scan, view="virtual", detector=(40, 110), **options).data
    np.testing.assert_array_equal(press(dialog, "Open", window).data, expected)
    window.recorders.remove(recorder)
    exec(recorder.to_code(), {"hs": hs})
    np.testing.assert_array_equal(window.signals[1].signal.data, expected)
    again = dialog_for(scan)
    again.buttons["Use last values"].click()
    assert again.form.words()["detector"] == ["40", "110"]


def test_a_calibration_carries_over_only_when_asked_for(window, dialog_for, tmp_path):
    case = catalogue.build("eer", tmp_path)
    np.save(tmp_path / "gain.npy", np.full(case.data.shape[1:], 2.0))
    dialog = dialog_for(case.path)
    assert not dialog.buttons["Use last values"].isEnabled()
    enter(dialog, pixel_size="3 nm", gain=str(tmp_path / "gain.npy"), group_frames="2")
    assert press(dialog, "Open", window).axes_manager[-1].scale == 3

    dialog = dialog_for(case.path)
    assert dialog.form.options() == {}
    dialog.buttons["Use last values"].click()
    until(lambda: not dialog.is_busy)
    assert dialog.form.options().keys() == {"pixel_size", "gain", "group_frames"}
    assert "Pixel size = 3 nm" in dialog.message.text()
    assert "gain.npy" in dialog.message.text()

    image = dialog_for(catalogue.build("gain", tmp_path).path)
    image.buttons["Use last values"].click()
    assert image.form.options() == {"pixel_size": "3 nm"}


def list_shown(dialog):
    return [name for names in dialog.form.tabs.values() for name in names]


def test_a_field_that_does_not_fit_is_shown_on_request_or_with_a_value(dialog_for, scan):
    dialog = dialog_for(scan)
    assert "layout" not in list_shown(dialog)
    dialog.show_all.click()
    assert sorted(list_shown(dialog)) == sorted(dialog.form.fields)
    enter(dialog, layout="quad")
    dialog.show_all.click()
    assert "layout" in list_shown(dialog)
    assert "trigger" not in list_shown(dialog)


def test_the_line_about_the_file_stays_as_the_result_changes(dialog_for, tmp_path):
    dialog = dialog_for(catalogue.build("eer", tmp_path).path)
    facts, outcome = dialog.facts.text(), dialog.outcome.text()
    assert "12 frames of" in facts
    enter(dialog, last_frame="4", pixel_size="3 nm", group_frames="2")
    assert dialog.facts.text() == facts
    assert dialog.outcome.text() != outcome


@pytest.mark.parametrize("name", catalogue.ALL)
def test_the_dialog_previews_and_opens_every_format(name, window, dialog_for, tmp_path):
    case = catalogue.build(name, tmp_path)
    dialog = dialog_for(case.path)
    assert not dialog.picture.pixmap().isNull(), dialog.message.text()
    np.testing.assert_array_equal(press(dialog, "Open", window).data, hs.load(case.path).data)


def test_a_long_movie_gets_groups_and_a_log_its_sum(dialog_for, tmp_path):
    movie = eer_files.movie(tmp_path / "a.eer", [[(3, 0, 0)]] * 320, (4, 4))
    assert dialog_for(movie).form.words() == {"group_frames": ["10"]}
    tpx.clog(tmp_path / "a.clog", [[], [[(3, 4, 50)]]] * 50)
    assert dialog_for(tmp_path / "a.clog").form.words() == {"sum_frames": ["True"]}


@pytest.mark.parametrize(
    ("name", "text"),
    [("frame_time", "10 kg"), ("binning", "two"), ("binning", "999"), ("mask", "missing.txt")],
)
def test_a_wrong_value_is_marked_at_its_field(dialog_for, scan, name, text):
    dialog = dialog_for(scan)

    def locate_fields():
        QtTest.QTest.qWait(50)
        fields = [dialog.form.fields[each] for each in dialog.form.tabs["Main"]]
        return [(field.mapTo(dialog, QtCore.QPoint()), field.size()) for field in fields]

    places = locate_fields()
    enter(dialog, **{name: text})
    assert locate_fields() == places
    assert dialog.form.currentIndex() == 0
    assert dialog.message.text().startswith(f"“{dialog.form.labels[name].text()}”")
    assert [key for key, label in dialog.form.labels.items() if label.styleSheet()] == [name]
    assert [key for key, field in dialog.form.fields.items() if field.fault.text()] == [name]
    enter(dialog, **{name: ""})
    assert dialog.form.fields[name].fault.text() == dialog.message.text() == ""


@pytest.mark.filterwarnings("ignore:.*truncated")
def test_a_damaged_file_points_to_salvage(window, dialog_for, tmp_path):
    case = catalogue.build("eer", tmp_path)
    case.path.write_bytes(case.path.read_bytes()[:-300])
    dialog = dialog_for(case.path)
    assert "truncated" in dialog.form.fields["salvage"].fault.text()
    assert "“Salvage”" in dialog.message.text()
    assert list_shown(dialog)[0] == "salvage"
    enter(dialog, salvage="")
    assert "11 frames" in dialog.message.text()
    np.testing.assert_array_equal(press(dialog, "Open", window).data, case.data[:11])


def test_loading_is_off_the_main_thread_and_can_be_cancelled(
    window, dialog_for, tmp_path, monkeypatch
):
    dialog = dialog_for(catalogue.build("eer", tmp_path).path)
    gate, threads, add_to = threading.Event(), [], EERFrames.add_to

    def held(*arguments):
        threads.append(threading.current_thread())
        gate.wait(60)
        add_to(*arguments)

    monkeypatch.setattr(EERFrames, "add_to", held)
    dialog.buttons["Open"].click()
    until(lambda: threads)
    dialog.buttons["Cancel"].click()
    gate.set()
    until(lambda: not dialog.is_busy)
    assert threading.main_thread() not in threads
    assert dialog.isVisible()
    assert not window.signals


def test_the_explorer_redraws_by_itself(window, dialog_for, scan):
    dialog = dialog_for(scan)
    enter(dialog, frame_time="10 us", navigation_shape="8|6")
    press(dialog, "Explore", window)
    explorer, figure = window.plugins["Detector files"].explorer, window.signals[1].signal_plot
    before = shown(figure.widget().figure).copy()
    explorer.ring.r = 55 * 60
    until(lambda: (shown(figure.widget().figure) != before).any())
    expected = hs.load(str(scan), **explorer.options).data
    np.testing.assert_array_equal(shown(figure.widget().figure), expected)


def test_the_explorers_signal_names_the_component_that_it_holds(window, dialog_for, scan):
    dialog = dialog_for(scan)
    enter(dialog, frame_time="10 us", navigation_shape="8|6")
    press(dialog, "Explore", window)
    explorer = window.plugins["Detector files"].explorer
    signal = window.signals[1].signal
    explorer.mode = "center_of_mass_y"
    _, shift_y = explorer.image.data
    np.testing.assert_array_equal(signal.data, shift_y)
    assert signal.metadata.General.title.endswith(": centre of mass, y")
    explorer.mode = "dark_field"
    assert explorer.image is signal
    assert signal.metadata.General.title.endswith(": virtual detector")


def test_a_format_from_another_package_gets_a_form(program):
    from rsciio_detectors.core.registry import Plugin
    from rsciio_detectors.gui.form import Form

    own = {"options": {"delay": {"kind": "integer", "help": "A delay."}}}
    stated = {"name": "A", "description": "A", "file_extensions": ["a"], "api": "a"}
    form = Form(Plugin(stated | own | {"columns": ["y", "x", "time"]}))
    form.fill({"delay": ["3"], "counting": ["True"]})
    assert form.options() == {"counting": True, "delay": 3}
