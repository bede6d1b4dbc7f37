"""Draw the pictures of the docs: ``python docs/make_pictures.py``. It needs the extra named gui.

A picture that follows an example in Python is the figure that the example has drawn.
"""

import os
import re
import shlex
import shutil
import tempfile
from collections import defaultdict
from contextlib import chdir
from pathlib import Path

os.environ |= {"MPLBACKEND": "agg", "QT_QPA_PLATFORM": "offscreen"}

import hyperspy.api as hs
import matplotlib.pyplot as plt
from qtpy import QtTest, QtWidgets

from rsciio_detectors.cli import main
from rsciio_detectors.gui.dialog import OpenDialog
from rsciio_detectors.gui.export.dialog import ExportDialog

DOCS = Path(__file__).resolve().parent
IMAGES = DOCS / "images"
EXAMPLE = re.compile(r"^```(python|sh)\n(.*?)^```\n(?:\n!\[[^\n]*images/([^\n]+)\))?", re.M | re.S)


def run_commands(code):
    """Run those lines of a shell's example that are this package's commands."""
    for line in code.splitlines():
        if line.startswith("rsciio-detectors"):
            main(shlex.split(line)[1:])


def draw_examples(page):
    """Run the examples of a page, and save the figures that it shows."""
    examples, names = EXAMPLE.findall(page.read_text(encoding="utf-8")), {}
    if not any(picture for language, _, picture in examples if language == "python"):
        return
    for language, code, picture in examples:
        if language == "sh":
            run_commands(code)
            continue
        exec(code, names)
        if picture:
            plt.gcf().canvas.draw()
            plt.savefig(IMAGES / picture, dpi=110, bbox_inches="tight")
    plt.close("all")


def draw_dialog():
    """Fill in the dialog for the demo's scan, and save a picture of it."""
    dialog = OpenDialog("simulated_scan.t3p", defaultdict(str))
    scan = {"frame_time": ["10 us"], "navigation_shape": ["64", "64"], "scan_step": ["0.025 nm"]}
    dialog.form.fill(scan | {"view": ["virtual"], "detector": ["45", "120"]})
    dialog.show()
    save_when_idle(dialog, "dialog.png")


def draw_export():
    """Export the fractions of the demo's movie, and save a picture of the dialog."""
    movie = "movies/simulated_lattice.eer"
    os.mkdir("movies")
    shutil.copy("simulated_lattice.eer", movie)
    dialog = ExportDialog(hs.load(movie), "")
    dialog.of_file.click()
    dialog.file.setText(movie)
    dialog.target.setText("movies/simulated_lattice_export.tif")
    for name, word in {"convention": "cryo-em", "fractions": "8", "total_dose": "50 e/A^2"}.items():
        dialog.form.fields[name].fill([word])
    dialog.show()
    dialog.export_button.click()
    save_when_idle(dialog, "export.png")


def save_when_idle(dialog, name):
    """Save a picture of a dialog once its work is done."""
    while dialog.is_busy:
        QtTest.QTest.qWait(50)
    QtWidgets.QApplication.processEvents()
    dialog.grab().save(str(IMAGES / name))


with tempfile.TemporaryDirectory() as folder, chdir(folder):
    main(["demo", "."])
    shutil.copy("demo.png", IMAGES)
    for page in (DOCS / "tutorial.md", *sorted(DOCS.glob("guides/*.md"))):
        draw_examples(page)
    application = QtWidgets.QApplication([])
    draw_dialog()
    draw_export()
