"""Batches on a dask cluster of processes, and on the executors of the standard library."""

import multiprocessing
import os
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import dask
import hyperspy.api as hs
import mrcfile
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal

from rsciio_detectors import BatchError, FormatError, FormatWarning, convert

pytestmark = pytest.mark.thorough

DIE_ONCE = """
import os
from rsciio_detectors.core.signal.output import Output

def commit_or_die(self, commit=Output.commit):
    if self.filename == {target!r} and not os.path.exists({mark!r}):
        open({mark!r}, "x").close()
        if {after_commit}:
            commit(self)
        os._exit(9)
    commit(self)

Output.commit = commit_or_die
"""


def code_to_die(target, after_commit=False):
    """Return code by which a process ends without cleaning up, as it first writes a target."""
    paths = {"target": os.path.abspath(target), "mark": os.path.abspath("died")}
    return DIE_ONCE.format(after_commit=after_commit, **paths)


@pytest.fixture(scope="module")
def client():
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    cluster = LocalCluster(processes=True, host="127.0.0.1", **settings)
    with Client(cluster) as connected:
        yield connected
    # On a busy machine a worker may miss the few seconds that it has to end, and is killed.
    with suppress(TimeoutError):
        cluster.close()


def test_workers_write_whole_files_with_a_gain(client, movies, random):
    gain = random.uniform(0.5, 2, (16, 24)).astype("f4")
    mrcfile.write("gain.mrc", gain)
    for folder, given in {"file": "gain.mrc", "array": gain}.items():
        options = {"gain": given, "gain_mode": "multiply"}
        written = convert("*.eer", folder, to="npy", executor=client, **options)
        assert written == [os.path.join(folder, f"{name}.npy") for name in movies]
        assert sorted(os.listdir(folder)) == [f"{name}.npy" for name in movies]
        for name, frames in movies.items():
            assert_allclose(np.load(f"{folder}/{name}.npy"), frames * gain, rtol=1e-6)
    log = client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.task_prefixes))
    assert log == ["convert_on_worker"]  # and no chunk was a task of the cluster


def test_workers_write_hyperspys_format(client, movies):
    convert("*.eer", "out", to="hspy", executor=client)
    for name, frames in movies.items():
        assert_array_equal(hs.load(f"out/{name}.hspy").data, frames)


def test_the_command_reports_as_without_a_scheduler(client, movies, run):
    Path("b.eer").write_text("no movie")
    words = ["*.eer", "out", "--to", "tif", "--group-frames", 4, "--convention", "cryo-em"]
    here = run("convert", *words, status=1)
    there = run("convert", *words, "--overwrite", "--scheduler", client.scheduler.address, status=1)
    assert "warning: a.eer" in here.err
    assert "of the 3 movies" in here.err
    assert sorted(there.out.splitlines()) == sorted(here.out.splitlines())
    ours, theirs = (each.err.replace(os.getcwd() + os.sep, "") for each in (here, there))
    assert sorted(theirs.splitlines()) == sorted(ours.splitlines())


def test_warnings_and_errors_come_back(client, movies):
    Path("b.eer").write_text("no movie")
    with pytest.warns(FormatWarning, match="a.eer"), pytest.raises(BatchError) as caught:
        convert(["a.eer", "b.eer"], "out", to="mrc", group_frames=4, executor=client)
    assert isinstance(caught.value.failures["b.eer"], FormatError)
    assert caught.value.written == [os.path.join("out", "a.mrc")]


@pytest.mark.parametrize("after_commit", [False, True])
def test_a_killed_worker_costs_no_output(after_commit, client, movies):
    client.wait_for_workers(2, timeout=120)
    client.run(lambda code: exec(code, {}), code_to_die("out/b.mrc", after_commit))
    written = convert("*.eer", "out", to="mrc", executor=client)
    assert os.path.exists("died")
    assert written == [os.path.join("out", f"{name}.mrc") for name in movies]
    for name, frames in movies.items():
        assert_array_equal(mrcfile.read(f"out/{name}.mrc"), frames)
    client.wait_for_workers(2, timeout=120)


def test_a_broken_pool_leaves_no_partial_file_and_the_batch_resumes(movies):
    context = multiprocessing.get_context("spawn")
    with (
        ProcessPoolExecutor(1, context, exec, (code_to_die("out/b.mrc"), {})) as pool,
        pytest.raises(BatchError) as caught,
    ):
        convert("*.eer", "out", to="mrc", executor=pool)
    assert list(caught.value.failures) == ["b.eer", "c.eer", "d.eer"]
    assert [name for name in os.listdir("out") if not name.startswith(".")] == ["a.mrc"]
    with ThreadPoolExecutor(2) as pool:
        written = convert("*.eer", "out", to="mrc", executor=pool, skip_existing=True)
    assert written == [os.path.join("out", f"{name}.mrc") for name in "bcd"]
    for name, frames in movies.items():
        assert_array_equal(mrcfile.read(f"out/{name}.mrc"), frames)


def test_no_task_carries_the_gain(movies):
    sizes = []

    class Measuring(ThreadPoolExecutor):
        def submit(self, *task):
            sizes.append(len(pickle.dumps(task)))
            return super().submit(*task)

    gain = np.full((64, 96), 2.0)
    scheduler = dask.config.get("scheduler", None)
    with Measuring(2) as pool:
        convert("*.eer", "out", to="den", gain=hs.signals.Signal2D(gain), executor=pool)
    assert len(sizes) == 4
    assert max(sizes) < gain.nbytes / 20
    assert_allclose(hs.load("out/c.den").data, 2 * movies["c"])
    assert dask.config.get("scheduler", None) == scheduler


@pytest.mark.parametrize("lazy", [False, True])
def test_a_gain_as_a_signal_keeps_its_defects(lazy, movies):
    gain = hs.signals.Signal2D(np.full((16, 24), 2, "f4"))
    gain.original_metadata.set_item("EER.defects", np.array([[1, 2, 5, 6]]))
    gain.original_metadata.set_item("EER.shape", [16, 24])
    options = {"gain": gain.as_lazy() if lazy else gain}
    with ThreadPoolExecutor(1) as pool:
        convert("a.eer", "a.npy", executor=pool, **options)
    assert_array_equal(np.load("a.npy"), hs.load("a.eer", **options).data)
    assert not np.array_equal(np.load("a.npy"), 2 * movies["a"])


def test_a_tilt_series_gets_its_mdoc_and_its_angles(movies):
    sections = [
        f"[ZValue = {number}]\nTiltAngle = {3 * number}\nSubFramePath = {name}.eer\n"
        for number, name in enumerate(movies)
    ]
    Path("s.mdoc").write_text("\n".join(sections))
    with ThreadPoolExecutor(2) as pool:
        written = convert("s.mdoc", "out", to="mrc", executor=pool)
        assert written[4:] == [os.path.join("out", "s.mdoc")]
        assert "SubFramePath = d.mrc" in Path("out/s.mdoc").read_text()
        Path("stack.tlt").write_text("mine")
        with pytest.raises(FileExistsError, match="stack.tlt exists"):
            convert("s.mdoc", "stack.mrc", executor=pool)
        assert convert("s.mdoc", "new.mrc", executor=pool) == ["new.mrc", "new.tlt"]
    assert_array_equal(np.loadtxt("new.tlt"), [0, 3, 6, 9])
