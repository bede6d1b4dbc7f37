"""The time until HyperSpyUI shows a picture, and the explorer's moves. Linux only."""

import tempfile
from importlib.util import find_spec

from .measuring import header, in_new_process, ms, row

FIRST_PICTURE = """
import os, time
from qtpy.QtWidgets import QApplication
application = QApplication([])
from hyperspyui.mainwindow import MainWindow
import hyperspy.api as hs
window = MainWindow(argv=[])
window.show()
application.processEvents()
def peak():
    return next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM"))
before, began = peak(), time.perf_counter()
{code}
for plot in (window.signals[0].navigator_plot, window.signals[0].signal_plot):
    plot.widget().draw()
print(time.perf_counter() - began, before, peak(), flush=True)
os._exit(0)
"""
SCAN = 'hs.load({!r}, frame_time="10 us", navigation_shape=(512, 512), lazy=True).plot()'
IN_MEMORY = """
import numpy
hs.signals.Signal2D(numpy.eye(4096, dtype="u1")[None].repeat(2, 0)).plot()
"""
# A move lasts from the ring's new radius until the window has painted the new image.
MOVES = """
import time
import matplotlib.pyplot as plt
from rsciio_detectors import explore
from rsciio_detectors.core.io.index_cache import forget
from rsciio_detectors.timepix.events import file_reader
from qtpy.QtWidgets import QApplication
application = QApplication([])
plt.switch_backend("qtagg")
path, scan = {!r}, dict(frame_time="10 us", navigation_shape=(512, 512))
explorer = explore(path, detector=(40, 110), **scan)
plt.pause(1)
image, drawn, moves, loads = explorer.image, [], [], []
image.events.data_changed.connect(lambda: drawn.append(1), [])
for step in range(10):
    forget()
    began = time.perf_counter()
    file_reader(path, view="virtual", detector=(40, 100 - step), **scan)
    loads.append(time.perf_counter() - began)
    began = time.perf_counter()
    explorer.ring.r = 55 * (100 - step)
    while len(drawn) <= step:
        QApplication.processEvents()
        time.sleep(0.001)
    QApplication.processEvents()
    moves.append(time.perf_counter() - began)
print(sorted(loads)[5], sorted(moves)[5])
"""
JOBS = {
    "Baseline: two frames of 4096², already in memory": (lambda inputs: "", IN_MEMORY),
    "EER, 2,000 frames of 4096²": (lambda inputs: inputs.eer(2000), "window.load([{!r}])"),
    "t3p, a 512 × 512 scan of 21 million hits": (lambda inputs: inputs.scan(), SCAN),
}


def run(inputs, only):
    if not find_spec("hyperspyui"):
        print("This part needs the extra named gui.")
        return
    header("Explorer", "One virtual image", "A move", "Ratio")
    if only in "moves":
        load, move = in_new_process(MOVES.format(str(inputs.scan())), QT_QPA_PLATFORM="offscreen")
        row("t3p scan, 21 million hits", ms(load), ms(move), f"{move / load:.1f}×")
    print()
    header("File", "First picture", "Peak memory before", "Peak memory after")
    for name, (make, call) in JOBS.items():
        if only in name:
            code = FIRST_PICTURE.format(code=call.format(str(make(inputs))))
            with tempfile.TemporaryDirectory() as home:
                settings = {"HOME": home, "XDG_CONFIG_HOME": home, "QT_QPA_PLATFORM": "offscreen"}
                taken, *peaks = min(in_new_process(code, **settings) for _ in range(3))
            row(name, ms(taken), *(f"{peak * 1024 / 1e6:.0f} MB" for peak in peaks))
