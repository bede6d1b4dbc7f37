"""A full disk or Ctrl-C ends a conversion with one line, and leaves the old files as they were."""

import json
import os
import subprocess
import sys

import hyperspy.api as hs
import numpy as np
import pytest

from rsciio_detectors import write_events

pytestmark = pytest.mark.skipif(os.name == "nt", reason="it needs the limits and signals of POSIX")

SOURCES = {
    "stack.den": "hspy zspy nxs emd blo prz sur mrc tif npy den rpl pmf clog deep",
    "image.den": "png",
    "signed.den": "unf",
    "hits.t3p": "t3pa t3p csv parquet",
}
OUTPUTS = {each: source for source, extensions in SOURCES.items() for each in extensions.split()}

# One process serves all outputs, since starting takes longer than converting.
CONVERT_ALL = """
import json, os, resource, signal, sys, time
from rsciio_detectors.cli import main
from rsciio_detectors.core.io.files import DataFile

def fill_disk(extension):
    sys.dont_write_bytecode = True  # or an import would leave a truncated pyc in the environment
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, resource.RLIM_INFINITY))

def interrupt_once_writing(extension):
    def open_and_interrupt(*arguments, **keywords):
        if any(name.startswith(".") for name in os.listdir(extension)):
            DataFile.open = open_file
            os.kill(os.getpid(), signal.SIGINT)
            time.sleep(0.1)
        return open_file(*arguments, **keywords)

    DataFile.open = open_and_interrupt

open_file = DataFile.open
signal.signal(signal.SIGINT, signal.default_int_handler)
for extension, source in json.loads(sys.argv[2]).items():
    globals()[sys.argv[1]](extension)
    status = main(["convert", source, f"{extension}/out.{extension}", "--overwrite"])
    print(f"status {status}", file=sys.stderr)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, random):
    monkeypatch.chdir(tmp_path)
    noise = random.integers(0, 256, (8, 200, 200), "u1")
    hs.signals.Signal2D(noise).save("stack.den")
    hs.signals.Signal2D(noise[0]).save("image.den")
    hs.signals.Signal2D(noise.astype("i2")).save("signed.den")
    y, x, tot = random.integers(1, 256, (3, 20_000))
    write_events("hits.t3p", {"y": y, "x": x, "tot": tot, "toa": np.arange(len(y))})


def convert_all(fault, outputs, tmp_path):
    """Return the lines of standard error, once it is clear that no file has changed."""
    for extension in outputs:
        (tmp_path / extension).mkdir()
        (tmp_path / extension / f"out.{extension}").write_text("old")
    line = [sys.executable, "-c", CONVERT_ALL, fault, json.dumps(outputs)]
    done = subprocess.run(line, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for extension in outputs:
        assert os.listdir(extension) == [f"out.{extension}"], done.stderr
        assert (tmp_path / extension / f"out.{extension}").read_bytes() == b"old", done.stderr
    return [line for line in done.stderr.splitlines() if ": warning: " not in line]


@pytest.mark.thorough
def test_a_full_disk_is_one_line_that_names_the_output(tmp_path):
    expected = []
    for extension in OUTPUTS:
        expected.append(f"rsciio-detectors: error: {extension}/out.{extension}: File too large")
        expected.append("status 1")
    assert convert_all("fill_disk", OUTPUTS, tmp_path) == expected


@pytest.mark.thorough
def test_ctrl_c_is_one_line(tmp_path):
    outputs = {each: source for each, source in OUTPUTS.items() if source.endswith("den")}
    lines = convert_all("interrupt_once_writing", outputs, tmp_path)
    assert lines == ["rsciio-detectors: interrupted", "status 130"] * len(outputs)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="there is no device that is full")
def test_a_full_standard_output_is_one_line():
    line = [sys.executable, "-m", "rsciio_detectors.cli", "info", "image.den"]
    with open("/dev/full", "w") as full:
        done = subprocess.run(line, stdout=full, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, len(done.stderr.splitlines())) == (1, 1)
