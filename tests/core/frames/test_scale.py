"""Threads, the size of graphs, and a real cluster of processes."""

import pickle
import threading

import hyperspy.api as hs
import numpy as np
import pytest
from distributed import Client, LocalCluster
from support import catalogue, eer_files, read
from support import timepix_files as tpx

from rsciio_detectors import FormatError
from rsciio_detectors.core.io import chunking
from rsciio_detectors.core.io.workers import Workers


@pytest.fixture(scope="module")
def client():
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(processes=True, **settings) as cluster, Client(cluster) as connected:
        yield connected


@pytest.mark.thorough
@pytest.mark.parametrize("name", catalogue.ALL)
def test_computes_and_saves_on_a_cluster(name, client, tmp_path, monkeypatch):
    case = catalogue.build(name, tmp_path)
    monkeypatch.chdir(tmp_path)  # the workers are elsewhere
    chunks = {"chunks": (5,)} if name in catalogue.STACKS else {}
    signal = hs.load(case.path.name, file_format=case.plugin, lazy=True, **case.options, **chunks)
    np.testing.assert_array_equal(client.compute(signal.data).result(), case.data)
    signal.save("b.den")
    np.testing.assert_array_equal(hs.load("b.den").data, case.data)


@pytest.mark.parametrize("extension", ["rpl", "eer", "deep", "pmf", "clog", "zspy"])
def test_every_writer_on_a_cluster(extension, client, tmp_path):
    case = catalogue.build("eer", tmp_path)
    hs.load(case.path, lazy=True, chunks=(5,)).save(tmp_path / f"b.{extension}")
    np.testing.assert_array_equal(hs.load(tmp_path / f"b.{extension}").data, case.data)


def test_options_travel_to_the_workers(client, random, tmp_path):
    xml = tpx.device_xml(tmp_path / "a.xml", tpx.random_calibration(random))
    mask = random.random((256, 256)) < 0.1
    for name, options in {
        "eer": {"gain": 1 + random.random((48, 64)), "upsampling": 2},
        "deep": {"counting": True},
        "t3p-frames": {"calibration": xml, "weight": "energy", "counting": True, "mask": mask},
        "t3pa": {"calibration": xml, "view": "spectrum_image", "bin_width": "50 keV"},
        "clog": {"view": "spectrum_image", "bin_width": "50 keV", "mask": mask},
    }.items():
        case = catalogue.build(name, tmp_path / name)
        computed = client.compute(case.read(lazy=True, **options)["data"]).result()
        np.testing.assert_array_equal(computed, case.read(**options)["data"])


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["t3p-frames", "eer", "deep", "clog", "den", "rpl", "pmf-x"])
@pytest.mark.parametrize("view", ["virtual", "center_of_mass", "radial", "frame_spectra"])
def test_views_on_a_cluster(view, name, client, tmp_path):
    case = catalogue.build(name, tmp_path)
    view = view if view != "frame_spectra" or name in ("t3p-frames", "deep", "clog") else "image"
    options = {"view": view, "navigation_shape": (3, 2), "repeats": 2}
    options |= {} if view == "image" else {"detector": {"a": (0, 90), "b": (2, None)}}
    lazy = case.read(lazy=True, chunks=(1, 2), **options)["data"]
    assert lazy.npartitions >= 4
    np.testing.assert_allclose(client.compute(lazy).result(), case.read(**options)["data"], 1e-12)


def test_an_error_comes_back_from_a_worker(client, tmp_path):
    case = catalogue.build("deep", tmp_path)
    data = case.read(lazy=True)["data"]
    case.path.unlink()
    with pytest.raises(FormatError, match="a.deep: the file has been moved or deleted"):
        client.compute(data).result()


def test_threads_do_not_multiply_in_workers(client):
    assert client.submit(getattr, Workers(), "count").result() == 1


def test_threads_can_be_limited(monkeypatch):
    def threads_used(workers):
        return set(workers.map(lambda _: threading.get_ident(), range(20)))

    assert threading.get_ident() not in threads_used(Workers(threads=2))
    monkeypatch.setenv("RSCIIO_DETECTORS_THREADS", "1")
    assert threads_used(Workers()) == {threading.get_ident()}


def test_the_graph_grows_linearly(tmp_path):
    def graph_bytes(frames):
        page = eer_files.page([eer_files.encode([], 64)], (8, 8))
        data = read(
            "eer", eer_files.tiff(tmp_path / "a.eer", [page] * frames), lazy=True, chunks=(10,)
        )["data"]
        return sum(len(pickle.dumps(task)) for task in dict(data.dask).values())

    assert graph_bytes(1000) < 11 * graph_bytes(100)


@pytest.mark.parametrize("whole", [0, 2])
@pytest.mark.parametrize("lazy", [False, True])
def test_slabs_are_bounded_and_in_order(whole, lazy, monkeypatch):
    import dask.array as da

    monkeypatch.setattr(chunking, "_SLAB_BYTES", 400)
    monkeypatch.setattr(chunking, "CHUNK_BYTES", 400)
    data = np.arange(3 * 7 * 4 * 5).reshape(3, 7, 4, 5)
    slabs = list(chunking.slabs(da.from_array(data, (2, 3, 3, 5)) if lazy else data, whole))
    assert max(slab.nbytes for slab in slabs) <= 400
    np.testing.assert_array_equal(np.concatenate([slab.ravel() for slab in slabs]), data.ravel())
