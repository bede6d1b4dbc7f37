"""Maps of spectra, from files that are written here byte by byte."""

import json
import struct

import hyperspy.api as hs
import numpy as np
import pytest
from support import calibration_of, read

from rsciio_detectors import FormatError, FormatWarning, OptionError
from rsciio_detectors.core.execute import maps

ENERGIES = ("10 eV", "-0.2 keV")
FORMS = ["rpl by image", "rpl by spectrum", "den", "den y-major"]


def write_ripple(path, stored, record_by, **more):
    if record_by == "image":
        depth, height, width = stored.shape
    else:
        height, width, depth = stored.shape
    keys = {"width": width, "height": height, "depth": depth, "offset": 0, "record-by": record_by}
    keys["data-length"] = stored.dtype.itemsize
    keys["data-type"] = {"u": "unsigned", "i": "signed", "f": "float"}[stored.dtype.kind]
    keys["byte-order"] = "big-endian" if stored.dtype.byteorder == ">" else "little-endian"
    keys |= {key.replace("_", "-"): value for key, value in more.items()}
    path.write_text("key\tvalue\n" + "".join(f"{key}\t{value}\n" for key, value in keys.items()))
    path.with_suffix(".raw").write_bytes(stored.tobytes())
    return path


def write_den(path, stored, y_major=False):
    header = struct.pack(f"<5H{stored.ndim}I", 0, stored.ndim, 2, y_major, 0, *stored.shape[::-1])
    values = stored.swapaxes(-1, -2) if y_major else stored
    path.write_bytes(header.ljust(4096, b"\0") + values.astype("<u2").tobytes())
    return path


def write_map(folder, form, spectra, **keys):
    images = np.moveaxis(spectra, -1, 0)
    if form.startswith("den"):
        return write_den(folder / "map.den", images, y_major=form.endswith("y-major"))
    if form == "rpl by image":
        return write_ripple(folder / "map.rpl", images, "image", **keys)
    return write_ripple(folder / "map.rpl", spectra, "vector", **keys)


def write_emsa(path, channels, **changes):
    keys = {"FORMAT": "EMSA/MAS Spectral Data File", "VERSION": "1.0", "NPOINTS": channels}
    keys |= {"NCOLUMNS": 1, "XUNITS": "keV", "DATATYPE": "Y", "XPERCHAN": 0.01, "OFFSET": -0.2}
    keys |= {"SIGNALTYPE": "EDS", "BEAMKV": 20.0, "ELEVANGLE": 31.0, "LIVETIME": 99.0} | changes
    lines = [f"#{key:12}: {value}" for key, value in keys.items() if value is not None]
    path.write_text("\n".join([*lines, "#SPECTRUM    : ", *["1.0,"] * channels, "#ENDOFDATA   :"]))
    return path


@pytest.fixture
def spectra(random):
    return random.integers(0, 2**16, (6, 8, 300), np.uint16)


@pytest.fixture(params=FORMS)
def path(request, tmp_path, spectra, monkeypatch):
    monkeypatch.setattr(maps, "CHUNK_BYTES", 10_000)  # so that a map has several bands
    return write_map(tmp_path, request.param, spectra)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_map_arrives_as_calibrated_spectra(path, spectra, lazy):
    cube = hs.load(path, energy_axis=ENERGIES, pixel_size="0.5 um", lazy=lazy)
    np.testing.assert_array_equal(np.asarray(cube.data), spectra, strict=True)
    (energy,) = cube.axes_manager.signal_axes
    assert (energy.scale, energy.offset, energy.units, energy.is_binned) == (10, -200, "eV", True)
    positions = cube.axes_manager.navigation_axes
    assert [(axis.size, axis.scale, axis.units) for axis in positions] == [
        (8, 0.5, "µm"),
        (6, 0.5, "µm"),
    ]


def test_spectra_alone_invent_no_calibration(path):
    signal = read(path.suffix[1:].replace("rpl", "ripple"), path, spectra=True, pixel_size="2 nm")
    _, scale, offset, units = calibration_of(signal)[-1]
    assert (scale, offset, units or None) == (1, 0, None)


@pytest.mark.parametrize("lazy", [False, True])
def test_binning_and_a_mask_act_on_the_positions(path, spectra, random, lazy):
    mask = random.random((6, 8)) < 0.3
    kept = np.where(mask[..., None], 0, spectra).astype(np.uint64)
    cube = hs.load(path, spectra=True, binning=2, mask=mask, pixel_size="1 um", lazy=lazy)
    np.testing.assert_array_equal(cube.data, kept.reshape(3, 2, 4, 2, 300).sum((1, 3)))
    assert [(axis.scale, axis.offset) for axis in cube.axes_manager.navigation_axes] == [
        (2, 0.5)
    ] * 2
    summed = hs.load(path, view="spectrum", mask=mask, lazy=lazy)
    np.testing.assert_array_equal(summed.data, kept.sum((0, 1)))
    assert summed.axes_manager.signal_shape == (300,)


def test_binning_that_leaves_an_edge_says_so(path, spectra):
    with pytest.warns(FormatWarning, match="last 2 rows and 0 columns"):
        cube = hs.load(path, spectra=True, binning=4)
    np.testing.assert_array_equal(cube.data, spectra[:4].reshape(1, 4, 2, 4, 300).sum((1, 3)))


@pytest.mark.parametrize("chunks", [(2, 3), (1, 8, 100), -1])
def test_any_chunks_give_the_same_spectra(path, spectra, chunks):
    cube = hs.load(path, spectra=True, lazy=True, chunks=chunks)
    np.testing.assert_array_equal(cube.data.compute(), spectra)


@pytest.mark.parametrize("dtype", ["u1", ">i2", "<i4", ">f4", "<f8", "<u8"])
def test_every_type_is_transposed_and_summed(tmp_path, random, dtype):
    spectra = random.integers(0, 120, (5, 3, 131)).astype(dtype)
    path = write_map(tmp_path, "rpl by image", spectra)
    np.testing.assert_array_equal(read("ripple", path, spectra=True)["data"], spectra, strict=True)
    summed = read("ripple", path, view="spectrum")["data"]
    np.testing.assert_array_equal(summed, spectra.astype(float).sum((0, 1)))


@pytest.mark.parametrize("form", FORMS[:2])
@pytest.mark.parametrize("lazy", [False, True])
def test_a_map_of_one_row_is_a_line_of_spectra(tmp_path, spectra, form, lazy):
    line = hs.load(write_map(tmp_path, form, spectra[:1]), energy_axis=ENERGIES, lazy=lazy)
    np.testing.assert_array_equal(line.data, spectra[0])
    assert line.axes_manager.signal_axes[0].offset == -200


@pytest.mark.parametrize("form", FORMS[:2])
def test_the_live_time_is_that_of_all_positions_in_a_spectrum(tmp_path, spectra, form):
    path = write_map(tmp_path, form, spectra, live_time=0.5)

    def live_time(**options):
        detector = read("ripple", path, **options)["metadata"]["Acquisition_instrument"]["TEM"]
        return detector["Detector"]["EDS"].get("live_time")

    mask = np.zeros((6, 8), bool)
    mask[0, :3] = True
    assert live_time(spectra=True) == live_time(spectra=True, mask=mask) == 0.5
    assert live_time(binning=2) == live_time(spectra=True, binning=2) == 2
    assert live_time(view="spectrum") == 24
    assert live_time(view="spectrum", mask=mask) == 22.5
    assert live_time(spectra=True, binning=2, mask=mask) is None


@pytest.mark.parametrize("name", ["sum.msa", "sum.emsa", "Map Sum Spectrum, 1.txt"])
def test_a_spectrum_gives_its_axis_and_instrument_but_not_its_time(path, tmp_path, name):
    reference = write_emsa(tmp_path / name, 300)
    cube = hs.load(path, energy_axis=reference)
    assert type(cube).__name__ == "EDSSEMSpectrum"
    (energy,) = cube.axes_manager.signal_axes
    assert (energy.name, energy.scale, energy.offset, energy.units) == ("Energy", 0.01, -0.2, "keV")
    instrument = cube.metadata.Acquisition_instrument
    assert "TEM" not in instrument
    assert (instrument.SEM.beam_energy, instrument.SEM.Detector.EDS.elevation_angle) == (20, 31)
    assert "live_time" not in instrument.SEM.Detector.EDS
    assert cube.metadata.General.load_history[0]["options"] == {"energy_axis": name}


def test_a_signal_gives_its_elements_and_resolution(path):
    reference = hs.signals.Signal1D(np.ones(300), metadata={"Signal": {"signal_type": "EDS_TEM"}})
    reference.set_signal_type("EDS_TEM")
    reference.axes_manager[0].update_from(
        hs.load(path, energy_axis=ENERGIES).axes_manager[-1], ("scale", "offset", "units")
    )
    reference.set_microscope_parameters(beam_energy=200, energy_resolution_MnKa=127, live_time=3)
    reference.add_elements(["Al", "O"])
    cube = hs.load(path, energy_axis=reference)
    assert type(cube).__name__ == "EDSTEMSpectrum"
    assert cube.metadata.Sample.elements == ["Al", "O"]
    detector = cube.metadata.Acquisition_instrument.TEM.Detector.EDS
    assert detector.energy_resolution_MnKa == 127
    assert "live_time" not in detector


@pytest.mark.parametrize(("signal_type", "node"), [("EDS_SEM", "SEM"), ("EDS_TEM", "TEM")])
@pytest.mark.parametrize("route", ["hs.load", "convert"])
def test_the_users_signal_type_decides_the_node(tmp_path, spectra, run, signal_type, node, route):
    path = write_map(tmp_path, "rpl by image", spectra)
    reference = write_emsa(tmp_path / "sum.msa", 300, ELEVANGLE=None, LIVETIME=None)
    if route == "convert":
        run("convert", path, "out.den", "--energy-axis", reference, "--signal-type", signal_type)
        cube = hs.load("out.den")
    else:
        cube = hs.load(path, energy_axis=reference, signal_type=signal_type)
    assert cube.metadata.Signal.signal_type == signal_type
    assert cube.metadata.Acquisition_instrument.keys() == [node]
    assert cube.metadata.Acquisition_instrument[node].beam_energy == 20


def test_a_spectrum_of_another_beam_energy_is_noticed(tmp_path, spectra):
    path = write_map(tmp_path, "rpl by image", spectra, beam_energy=5)
    with pytest.warns(FormatWarning, match="5 keV, which is replaced by the 20 keV"):
        hs.load(path, energy_axis=write_emsa(tmp_path / "sum.msa", 300))


def test_exspy_finds_the_composition_of_a_simulated_map(tmp_path, random):
    energy = -0.2 + 0.01 * np.arange(1024)
    iron_percent = np.where(np.indices((8, 8))[1] < 4, 30.0, 75.0)
    k_factors = {"Cu_Ka": 1.6, "Fe_Ka": 1.2}

    def peak(line_kev):
        shape = np.exp(-0.5 * ((energy - line_kev) / 0.06) ** 2)
        return shape / shape.sum()

    iron = 400 * iron_percent[..., None] / k_factors["Fe_Ka"] * peak(6.4039)
    copper = 400 * (100 - iron_percent[..., None]) / k_factors["Cu_Ka"] * peak(8.0478)
    path = write_map(tmp_path, "rpl by image", random.poisson(iron + copper).astype("<i4"))
    reference = write_emsa(tmp_path / "sum.msa", 1024, BEAMKV=200.0)
    cube = hs.load(path, energy_axis=reference, binning=2)
    cube.add_lines(list(k_factors))
    intensities = cube.get_lines_intensity(integration_windows=3.0)
    _, found = cube.quantification(intensities, "CL", list(k_factors.values()), "weight")
    np.testing.assert_allclose(found.data, iron_percent[::2, ::2], atol=0.7)


@pytest.mark.parametrize("extension", ["rpl", "den", "hspy"])
@pytest.mark.parametrize("route", ["save", "convert"])
def test_everything_survives_saving(path, tmp_path, spectra, run, extension, route):
    reference = write_emsa(tmp_path / "sum.msa", 300)
    cube = hs.load(path, energy_axis=reference, pixel_size="2 um")
    target = tmp_path / f"saved.{extension}"
    if route == "save":
        cube.save(target)
    else:
        run("convert", path, target, "--energy-axis", reference, "--pixel-size", "2um")
    again = hs.load(target)
    assert type(again) is type(cube)
    np.testing.assert_array_equal(again.data, spectra)
    assert again.axes_manager.as_dictionary() == cube.axes_manager.as_dictionary()
    instrument = again.metadata.Acquisition_instrument.as_dictionary()
    assert instrument == cube.metadata.Acquisition_instrument.as_dictionary()
    if extension != "hspy":
        summed = hs.load(target, view="spectrum")
        np.testing.assert_array_equal(summed.data, spectra.sum((0, 1)))
        assert summed.axes_manager[0].offset == -0.2


def test_convert_writes_the_summed_spectrum(path, spectra, run):
    flags = ["--view", "spectrum", "--energy-axis", "10eV", "-200eV", "--signal-type", "EDS_SEM"]
    run("convert", path, "sum.csv", *flags)
    with open("sum.csv") as lines:
        assert next(lines).startswith("Energy (eV),")
        table = np.loadtxt(lines, delimiter=",")
    np.testing.assert_array_equal(table.T, [np.arange(-200, 2800, 10), spectra.sum((0, 1))])
    run("convert", path, "first, summed.msa", *flags)
    run("convert", path, "sum.msa", "--energy-axis", "first, summed.msa", "--view", "spectrum")
    spectrum = hs.load("sum.msa")
    np.testing.assert_array_equal(spectrum.data, spectra.sum((0, 1)))
    energy = spectrum.axes_manager[0]
    assert (energy.scale, energy.offset, energy.units) == (10, -200, "eV")


@pytest.mark.parametrize("extension", ["csv", "msa"])
def test_a_whole_map_is_no_spectrum(path, run, extension):
    printed = run("convert", path, f"sum.{extension}", "--spectra", status=1)
    assert "--view" in printed.err


def test_info_says_what_to_fill_in(path, spectra, run):
    (entry,) = json.loads(run("info", path, "--json").out)
    assert "no energy or spatial calibration" in entry["note"]
    assert entry["note"] in run("info", path).out
    call, comment = entry["python"].split("#")
    assert "energy_axis=" in comment
    assert "pixel_size=" in comment
    if path.suffix == ".rpl":  # a DEN file is more often a volume
        np.testing.assert_array_equal(eval(call).data, spectra)
    flags = ["--energy-axis", *ENERGIES, "--pixel-size", "1um"]
    (entry,) = json.loads(run("info", path, "--json", *flags).out)
    assert "note" not in entry
    assert eval(entry["python"]).axes_manager[-1].offset == -200


def test_preview_draws_the_map_and_its_spectrum(path, spectra, run, monkeypatch):
    from rsciio_detectors.exports import pictures

    drawn = {}
    monkeypatch.setattr(pictures, "draw_image", lambda _, image, **__: drawn.update(map=image))
    monkeypatch.setattr(pictures, "draw_spectrum", lambda _, values, **__: drawn.update(sum=values))
    run("preview", path)
    np.testing.assert_array_equal(drawn["map"], spectra.sum(-1))
    np.testing.assert_array_equal(drawn["sum"], spectra.sum((0, 1)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"energy_axis": "10 eV"}, "energy of channel 0"),
        ({"energy_axis": ("10 eV",)}, "energy of channel 0"),
        ({"energy_axis": 0.01}, "energy of channel 0"),
        ({"energy_axis": ("10 eV", None)}, "two energies with units"),
        ({"energy_axis": ("10 nm", "0 nm")}, "two energies with units"),
        ({"energy_axis": (0.01, -0.2)}, "two energies with units"),
        ({"energy_axis": ("0 eV", "0 eV")}, "positive"),
        ({"energy_axis": "missing.msa"}, "no existing file"),
        ({"energy_axis": hs.signals.Signal1D(np.ones(300))}, "no spectrum with"),
        ({"spectra": True, "sum_frames": True}, "sum_frames does not apply to a map"),
        ({"spectra": True, "view": "virtual"}, 'has view="spectrum"'),
        ({"view": "spectrum", "bin_width": 2}, "bin_width does not apply to a map"),
        ({"view": "spectrum", "mask": "auto"}, "hot pixels"),
    ],
)
def test_options_that_do_not_fit_say_what_would(path, options, message):
    with pytest.raises(OptionError, match=message):
        hs.load(path, **options)


def test_a_file_that_is_no_calibrated_spectrum_is_refused(path, tmp_path):
    (tmp_path / "notes.txt").write_text("10 eV per channel")
    (tmp_path / "broken.spx").write_text("<xml")
    no_offset = write_emsa(tmp_path / "no_offset.msa", 300, OFFSET=None)
    no_energy = write_emsa(tmp_path / "wavelengths.msa", 300, XUNITS="nm")
    for reference in (tmp_path / "notes.txt", tmp_path / "broken.spx", no_offset, no_energy, path):
        with pytest.raises(FormatError, match="give a spectrum that RosettaSciIO reads") as caught:
            hs.load(path, energy_axis=reference)
        assert reference.name in str(caught.value)


@pytest.mark.parametrize("shape", [(5,), (4, 5), (2, 3, 4, 5)])
@pytest.mark.parametrize("options", [{"spectra": True}, {"view": "spectrum"}])
def test_a_map_has_three_dimensions(tmp_path, shape, options):
    path = write_den(tmp_path / "other.den", np.zeros(shape))
    with pytest.raises(OptionError, match="needs a three-dimensional map"):
        hs.load(path, **options)


def test_the_frames_of_a_saved_scan_of_spectra_are_summed_with_them(tmp_path, random):
    from support import timepix_files

    hits = timepix_files.random_hits(random, 500, 16 * 400)
    hits["toa"][-1] = 16 * 400 - 5
    timepix_files.hit_file(tmp_path / "scan.t3p", hits)
    scan = {"frame_time": "10 us", "navigation_shape": (4, 4), "view": "frame_spectra"}
    hs.load(tmp_path / "scan.t3p", **scan).save(tmp_path / "scan.den")
    detector = hs.load(tmp_path / "scan.den", binning=2).metadata.Acquisition_instrument.Detector
    assert (detector.frames, detector.summed_frames) == (16, 4)
    assert detector.integration_time == pytest.approx(160e-6)


def test_the_esprit_sample_has_its_zero_peak_at_zero(samples):
    path = samples / "ripple/bruker-esprit/bruker_bcf_fileformat_16x16.rpl"
    reference = samples / "ripple/spectra/extracted_from_bcf.spx"
    with pytest.warns(FormatWarning, match="1548 channels, but the data have 1121"):
        spectrum = hs.load(path, energy_axis=reference, view="spectrum")
    energy = spectrum.axes_manager[0].axis
    assert abs(energy[spectrum.data[:60].argmax()]) < 0.005
    assert spectrum.metadata.Acquisition_instrument.SEM.beam_energy == 15


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS[:2])
@pytest.mark.parametrize("options", [{"view": "spectrum"}, {"spectra": True, "binning": 2}])
def test_extreme_values_give_nan_or_an_error(tmp_path, form, options):
    spectra = np.full((2, 2, 3), np.inf, "f4")
    spectra[0] = -np.inf
    assert np.isnan(read("ripple", write_map(tmp_path, form, spectra), **options)["data"]).all()
    path = write_map(tmp_path, form, np.full((2, 2, 3), 2**63, "u8"))
    with pytest.raises(FormatError, match="does not fit"):
        read("ripple", path, **options)
