"""The daily work with a Timepix: series, particles and their shapes, hot pixels, calibrations."""

import hyperspy.api as hs
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from support import timepix_files as tpx

from rsciio_detectors import FormatError, FormatWarning, read_events, write_events


@pytest.mark.parametrize("extension", ["t3pa", "t3p"])
def test_numbered_files_of_hits(extension, random, tmp_path):
    hits = tpx.random_hits(random, 900, 4_000_000)
    for number, part in enumerate(np.split(hits, [200, 200, 650]), start=8):
        path = tpx.hit_file(tmp_path / f"a_{number}.{extension}", part)
    whole = tpx.hit_file(tmp_path / f"whole.{extension}", hits)
    for options in ({}, {"frame_time": "10 ms", "lazy": True}, {"counting": True}):
        assert_array_equal(
            hs.load(path, series=True, **options).data, hs.load(whole, **options).data
        )

    tpx.hit_file(tmp_path / f"a_12.{extension}", hits[:50])  # whose clock starts anew
    assert read_events(path, series=True)["run"].tolist() == [0] * 900 + [1] * 50
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(FormatError, match=path.name):
        read_events(path, series=True)


def test_numbered_logs(tmp_path):
    tpx.clog(tmp_path / "a_1.clog", [[[(1, 2, 3)]], []])
    path = tpx.clog(tmp_path / "a_2.clog", [[[(4, 5, 6)], [(9, 9, 7)]]])
    assert hs.load(path, series=True, lazy=True).data.sum((1, 2)).compute().tolist() == [3, 0, 13]
    path.write_text(path.read_text().replace("6]", "6"))
    with pytest.raises(FormatError, match=r"a_2\.clog: .*line 2"):
        hs.load(tmp_path / "a_1.clog", series=True)


@pytest.mark.parametrize("layout", ["matrix", "[X,C]"])
def test_particles_of_plain_frames_beside_scipy(layout, random, tmp_path):
    frames = tpx.random_frames(random, (3, 20, 30), density=0.25)
    path = tpx.pmf(tmp_path / "a.pmf", frames, layout)
    particles = read_events(path, counting=True, shapes=True)
    for number, frame in enumerate(frames):
        labels, count = ndimage.label(frame, np.ones((3, 3)))
        own = {name: values[particles["frame"] == number] for name, values in particles.items()}
        every = np.arange(1, count + 1)
        assert_array_equal(own["value"], ndimage.sum(frame, labels, every))
        assert_array_equal(own["peak"], ndimage.maximum(frame, labels, every))
        assert_allclose(np.c_[own["y"], own["x"]], ndimage.center_of_mass(frame, labels, every))
        boxes = [[side.stop - side.start for side in box] for box in ndimage.find_objects(labels)]
        assert_array_equal(np.c_[own["height"], own["width"]], boxes)
        for label, length, breadth in zip(every, own["length"], own["breadth"], strict=True):
            moments = np.cov(np.nonzero(labels == label), aweights=frame[labels == label], ddof=0)
            assert_allclose([breadth**2, length**2], 12 * np.linalg.eigvalsh(moments) + 1)


def test_subframes_and_energies_of_plain_frames(random, tmp_path):
    frames = tpx.random_frames(random, (4, 6, 8))
    path = tpx.pmf(tmp_path / "a.pmf", frames, names=["ToA", "ToT"])
    with pytest.raises(FormatError, match="subframe="):
        read_events(path)
    pixels = read_events(path, subframe="ToT", calibration=(2, 0, 0, 0))
    assert_array_equal(pixels["energy"], frames[1::2][frames[1::2] > 0] / 2)
    spectrum = hs.load(path, subframe="ToT", calibration=(2, 0, 0, 0), view="spectrum")
    assert (spectrum.data.sum(), spectrum.axes_manager[0].units) == (len(pixels["x"]), "keV")


def test_the_shapes_of_lines_and_dots(tmp_path):
    steps = np.arange(5)
    y = np.concatenate([0 * steps, 10 + steps, 20 + steps, 34 - steps, [50]])
    x = np.concatenate([steps, 0 * steps, steps, steps, [50]])
    columns = {"y": y, "x": x, "tot": np.full(21, 7), "toa": np.arange(21)}
    write_events(path := tmp_path / "a.t3p", columns)
    found = read_events(path, counting=True, shapes=True)
    assert_allclose(found["length"], [5, 5, 7, 7, 1])
    assert_allclose(found["breadth"], 1)
    assert_allclose(found["angle"], [0, 90, 45, -45, 0])
    assert found["duration"].tolist() == [100, 100, 100, 100, 0]
    with pytest.raises(ValueError, match="needs counting"):
        read_events(path, shapes=True)


@pytest.mark.parametrize("extension", ["den", "t3p"])
def test_hot_pixels_beside_a_disc_an_edge_and_a_track(extension, random, tmp_path):
    rate = np.full((256, 256), 0.5)
    rate[np.hypot(*(np.indices((256, 256)) - 60)) < 9] = 300
    rate[200:, 100:] = 30
    rate[np.arange(100, 130), np.arange(20, 50)] = 900
    hot = [[0, 0], [20, 200], [230, 150]]
    rate[tuple(np.transpose(hot))] = 60, 2000, 500
    image, path = random.poisson(rate), tmp_path / f"a.{extension}"
    if extension == "den":
        hs.signals.Signal2D(image).save(path)
    else:
        y, x = np.divmod(np.repeat(np.arange(image.size), image.ravel()), 256)
        write_events(path, {"y": y, "x": x, "toa": np.arange(len(y)), "tot": 1 + 0 * y})
        assert (
            len(read_events(path, mask="auto")["x"])
            == image.sum() - image[rate > 999].sum() - image[0, 0] - image[230, 150]
        )
    signal = hs.load(path, mask="auto")
    assert signal.metadata.Acquisition_instrument.Detector.hot_pixels.tolist() == hot
    image[tuple(np.transpose(hot))] = 0
    assert_array_equal(signal.data, image)


@pytest.mark.parametrize("extension", ["den", "t3p"])
def test_a_noisy_pixel_beside_a_hotter_one(extension, random, tmp_path):
    rate = np.full((256, 256), 2.0)
    rate[10, 10:12] = 5000, 300
    rate[0:2, 254:256] = [[20000, 2], [2000, 150]]
    # Of a spot that is sharper than a pixel, no more is taken than its middle.
    rate[99:102, 99:102] = [[20, 150, 20], [150, 1100, 150], [20, 150, 20]]
    rate[150:152, 150:152] = [[5000, 900], [600, 100]]
    rate[50, 50:70] = [9000] + [400] * 19  # a track that ends at a hot pixel
    image, path = random.poisson(rate), tmp_path / f"a.{extension}"
    if extension == "den":
        hs.signals.Signal2D(image).save(path)
    else:
        y, x = np.divmod(np.repeat(np.arange(image.size), image.ravel()), 256)
        write_events(path, {"y": y, "x": x, "toa": np.arange(len(y)), "tot": 1 + 0 * y})
    found = hs.load(path, mask="auto").metadata.Acquisition_instrument.Detector.hot_pixels
    noisy = [[0, 254], [1, 254], [1, 255], [10, 10], [10, 11], [50, 50]]
    assert found.tolist() == [*noisy, [100, 100], [150, 150]]


def test_the_values_of_single_particles_are_tested_once(tmp_path):
    frame = np.zeros((1, 32, 32), np.int16)
    frame[0, 24:] = 50
    frame[0, 5, 5:7] = 9000, 300
    signal = hs.load(tpx.pmf(tmp_path / "a.pmf", frame), mask="auto")
    assert signal.data.squeeze()[5, 6] == 300


def test_in_sparse_frames_a_hot_pixel_is_one_that_fires_often(random, tmp_path):
    frames = tpx.random_frames(random, (40, 16, 16), density=0.01)
    frames[:, 3, 4:6], frames[7, 9, 9] = 2, 11_000
    signal = hs.load(tpx.pmf(tmp_path / "a.pmf", frames), mask="auto")
    assert signal.metadata.Acquisition_instrument.Detector.hot_pixels.tolist() == [[3, 4], [3, 5]]


def test_a_calibration_of_numbers_or_matrices(random, tmp_path):
    path = tpx.hit_file(tmp_path / "a.t3p", tpx.random_hits(random, 99, 999))
    a, b, _, t = tpx.random_calibration(random)[:, 0]
    hits = read_events(path, calibration=(a, b, 200, t))
    at = hits["y"], hits["x"]
    assert_allclose(hits["energy"], tpx.energy(hits["tot"], a[at], b[at], 200, t[at]))
    with pytest.raises(ValueError, match="covers"):
        read_events(path, calibration=(a[:9], 1, 1, 1))
    with pytest.raises(ValueError, match="four numbers"):
        read_events(path, calibration=(1, 2))


def test_times_are_rounded_to_ticks(tmp_path):
    columns = {"y": [0, 0], "x": [1, 2], "tot": [3, 3], "time": [25.0, 101.0]}
    with pytest.warns(FormatWarning, match="rounded"):
        write_events(tmp_path / "a.t3p", columns)
    assert read_events(tmp_path / "a.t3p")["time"].tolist() == [25, 101.5625]


@pytest.mark.parametrize("pixels", [[0], [0, 1], [0, 256, 512]])
def test_a_symmetric_particle_has_its_exact_centre_whatever_its_energy(pixels, tmp_path):
    hits = np.zeros((400, len(pixels)), tpx.T3P)
    hits["index"] = 77 * 256 + 203 + np.array(pixels)
    hits["tot"] = np.arange(1, 401)[:, None]
    hits["toa"] = 1000 * hits["tot"].astype(int)
    path = tpx.hit_file(tmp_path / "a.t3p", hits.reshape(-1))
    particles = read_events(path, counting=True, calibration=(1.7, 23, 190, 2.5))
    y, x = np.divmod(pixels, 256)
    assert (set(particles["y"]), set(particles["x"])) == ({77 + y.mean()}, {203 + x.mean()})
