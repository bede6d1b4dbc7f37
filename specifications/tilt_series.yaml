name: TiltSeries
name_aliases: []
description: Tilt series of SerialEM or Tomo5, from its mdoc and its movies
full_support: true
file_extensions: [mdoc]
default_extension: 0
writes: false
non_uniform_axis: true
api: rsciio_detectors.tilt_series
reader_example: |
  >>> from rsciio_detectors.tilt_series import file_reader
  >>> (series,) = file_reader("simulated_tilts.mdoc")
  >>> series["data"].shape
  (7, 256, 256)
# The reader takes the options of whatever format its movies have. Help and forms show EER's.
features: [subpixel, sums_movies]
options_from: EER
metadata:
  - key: Voltage
    path: Acquisition_instrument.TEM.beam_energy
    file_unit: keV
    unit: keV
  - key: Magnification
    path: Acquisition_instrument.TEM.magnification
  - key: TargetDefocus
    path: Acquisition_instrument.TEM.defocus
    file_unit: µm
    unit: µm
  - key: TiltAngle
    path: Acquisition_instrument.TEM.Stage.tilt_alpha
    file_unit: deg
    unit: deg
  - key: StagePosition.x
    path: Acquisition_instrument.TEM.Stage.x
    file_unit: µm
    unit: mm
  - key: StagePosition.y
    path: Acquisition_instrument.TEM.Stage.y
    file_unit: µm
    unit: mm
  - key: StageZ
    path: Acquisition_instrument.TEM.Stage.z
    file_unit: µm
    unit: mm
