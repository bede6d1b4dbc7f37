"""What test_export.py runs in a process of its own."""

import sys
import threading
import time

import hyperspy.api as hs
import numpy as np
import pytest
import tifffile
from qtpy import QtCore, QtTest, QtWidgets
from support import catalogue

from rsciio_detectors import read_events, register
from rsciio_detectors.eer.source import EERFrames
from rsciio_detectors.gui.background import Background


@pytest.fixture(scope="module")
def program():
    application = QtWidgets.QApplication([])
    from hyperspyui.mainwindow import MainWindow

    register()  # here HyperSpy was imported first
    window = MainWindow(argv=[])
    window.show()
    yield window
    application.processEvents()


@pytest.fixture
def window(program):
    yield program
    for dialog in list(program.plugins["Detector files"].dialogs):
        dialog.done(0)
    program.close_all_signals()
    QtWidgets.QApplication.processEvents()


@pytest.fixture
def movie(window, tmp_path):
    case = catalogue.build("eer", tmp_path)
    window.load([str(case.path)])
    return case


def until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        QtTest.QTest.qWait(10)


def open_dialog(window, extension, *, of_file=False, **words):
    actions = {action.text(): action for action in window.menus["File"].actions()}
    actions["Export detector data…"].trigger()
    dialog = window.plugins["Detector files"].dialogs[-1]
    if of_file:
        dialog.of_file.click()
    choose_format(dialog, extension)
    for name, word in words.items():
        dialog.form.fields[name].fill([word])
    return dialog


def choose_format(dialog, extension):
    index = dialog.formats.findData(extension)
    dialog.formats.setCurrentIndex(index)
    dialog.formats.activated.emit(index)


def export(dialog):
    dialog.export_button.click()
    until(lambda: not dialog.is_busy)
    return dialog.report.toPlainText()


def answer_next_question(button):
    def answer():
        QtWidgets.QApplication.activeModalWidget().button(button).click()

    QtCore.QTimer.singleShot(0, answer)


def test_a_signal_is_exported_and_the_recorded_line_does_the_same(window, movie, tmp_path):
    from hyperspyui.recorder import Recorder

    window.recorders.append(recorder := Recorder())
    dialog = open_dialog(window, "tif", compression="deflate")
    assert dialog.form.fields.keys() == {"compression", "convention", "float32"}
    assert "a_export.tif" in export(dialog)
    window.recorders.remove(recorder)
    target = tmp_path / "a_export.tif"
    np.testing.assert_array_equal(tifffile.imread(target), movie.data)
    target.unlink()
    exec(recorder.to_code(), {"ui": window})
    with tifffile.TiffFile(target) as file:
        assert "DEFLATE" in file.pages[0].compression.name
        np.testing.assert_array_equal(file.asarray(), movie.data)


def test_a_movie_gives_fractions_and_their_summary(window, movie, tmp_path):
    dialog = open_dialog(window, "tif", of_file=True, group_frames="4", convention="cryo-em")
    assert "fraction" in export(dialog)
    fractions = movie.data.reshape(3, 4, *movie.data.shape[1:]).sum(1)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a_export.tif"), fractions[:, ::-1])


def test_a_file_is_converted_without_any_signal(window, tmp_path):
    path = catalogue.build("t3pa", tmp_path).path
    dialog = open_dialog(window, "hspy")
    assert not dialog.of_signal.isEnabled()
    assert "Choose a detector file" in export(dialog)
    dialog.file.setText(str(path))
    for extension in ("t3p", "nx5"):
        choose_format(dialog, extension)
        assert f"{path.stem}_export.{extension}" in export(dialog)
        written = read_events(tmp_path / f"{path.stem}_export.{extension}")
        np.testing.assert_array_equal(written["time"], read_events(path)["time"])


def test_options_follow_the_format_but_not_the_next_file(window, movie, tmp_path):
    dialog = open_dialog(window, "tif", of_file=True, binning="2", compression="none")
    dialog.target.setText(str(tmp_path / "mine.mrc"))
    assert dialog.formats.currentData() == "mrc"
    assert dialog.call.toPlainText().endswith("mine.mrc', binning=2)")
    dialog.file.setText(str(tmp_path / "b.eer"))
    assert dialog.call.toPlainText().endswith("mine.mrc')")


def test_the_form_shows_the_defaults_of_the_writer(window, movie, tmp_path):
    dialog = open_dialog(window, "den")
    (box,) = dialog.form.fields["sidecar"].boxes
    assert box.isChecked()
    box.click()
    assert "hsmeta" not in export(dialog)
    assert [path.name for path in tmp_path.glob("a_export*")] == ["a_export.den"]


def test_overwriting_is_confirmed(window, movie, tmp_path):
    target = tmp_path / "a_export.npy"
    target.write_bytes(b"old")
    dialog = open_dialog(window, "npy")
    answer_next_question(QtWidgets.QMessageBox.No)
    export(dialog)
    assert target.read_bytes() == b"old"
    answer_next_question(QtWidgets.QMessageBox.Yes)
    export(dialog)
    np.testing.assert_array_equal(np.load(target), movie.data)
    assert "overwrite=True" in dialog.call.toPlainText()


def test_errors_and_warnings_are_shown(window, tmp_path):
    hs.signals.Signal2D(np.full((2, 4, 4), 0.1)).plot()
    dialog = open_dialog(window, "mrc", mrc_mode="two")
    dialog.target.setText(str(tmp_path / "a.mrc"))
    assert export(dialog).startswith("Error: “Mrc mode”")
    dialog.form.fields["mrc_mode"].fill([])
    report = export(dialog)
    assert report.startswith("Error:")
    assert "“Float32”" in report
    assert not list(tmp_path.iterdir())
    choose_format(dialog, "tif")
    assert export(dialog).startswith("Warning:")


def test_an_export_is_off_the_main_thread_and_can_be_cancelled(
    window, movie, tmp_path, monkeypatch
):
    (tmp_path / "a_export.mrc").write_bytes(b"old")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    dialog = open_dialog(window, "mrc", of_file=True)
    dialog.overwrite.click()
    gate = threading.Event()
    threads = []
    add_to = EERFrames.add_to

    def held(*arguments):
        threads.append(threading.current_thread())
        gate.wait(60)
        add_to(*arguments)

    monkeypatch.setattr(EERFrames, "add_to", held)
    dialog.export_button.click()
    until(lambda: threads)
    dialog.cancel_button.click()
    gate.set()
    until(lambda: not dialog.is_busy)
    assert threading.main_thread() not in threads
    assert dialog.isVisible()
    assert "was cancelled" in dialog.report.toPlainText()
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_quitting_during_an_export_leaves_no_partial_file(window, movie, tmp_path, monkeypatch):
    before = set(tmp_path.iterdir())
    dialog = open_dialog(window, "mrc", of_file=True, threads="1")
    gate = threading.Event()
    is_writing = threading.Event()
    add_to = EERFrames.add_to

    def held(*arguments):
        if set(tmp_path.iterdir()) != before:
            is_writing.set()
            gate.wait(60)
        add_to(*arguments)

    def interrupt_and_go_on(background):
        interrupt(background)
        gate.set()

    interrupt = Background.interrupt
    monkeypatch.setattr(Background, "interrupt", interrupt_and_go_on)
    monkeypatch.setattr(EERFrames, "add_to", held)
    dialog.export_button.click()
    until(is_writing.is_set)
    QtWidgets.QApplication.instance().aboutToQuit.emit()
    left = set(tmp_path.iterdir())
    gate.set()
    assert left == before


def test_a_late_cancel_does_not_hide_the_written_file(window, movie, tmp_path):
    dialog = open_dialog(window, "npy")
    dialog.export_button.click()
    deadline = time.monotonic() + 60
    while not (tmp_path / "a_export.npy").exists() and time.monotonic() < deadline:
        time.sleep(0.01)  # without events, so the dialog does not learn of the end
    dialog.cancel_button.click()
    until(lambda: not dialog.is_busy)
    assert "finished before it could be cancelled" in dialog.report.toPlainText()
    assert "a_export.npy" in dialog.report.toPlainText()


@pytest.mark.parametrize(
    ("name", "is_shown"),
    [("a.eer", True), ("a.t3p", True), ("no/a.msa", False), ("a.den", False)],
)
def test_a_refused_save_is_shown_for_our_formats(window, tmp_path, monkeypatch, name, is_shown):
    hs.signals.Signal2D(np.full((2, 4, 4), 0.1)).plot()
    monkeypatch.setattr(window, "prompt_files", lambda *_: str(tmp_path / name))
    monkeypatch.setattr(sys, "__excepthook__", lambda *error: logged.append(error))
    logged = []
    window.actions["save"].setEnabled(True)
    window.actions["save"].trigger()
    boxes = [box for box in window.findChildren(QtWidgets.QMessageBox) if box.isVisible()]
    texts = [box.text() for box in boxes]
    for box in boxes:
        box.accept()
    assert len(logged) == (name != "a.den")
    assert len(texts) == is_shown
    if is_shown:
        assert texts[0].startswith(f"{name} was not saved")
        assert str(logged[0][1]) in texts[0]
