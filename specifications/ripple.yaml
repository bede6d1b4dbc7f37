name: Ripple
name_aliases: []
description: NIST Ripple (Lispix) header with its raw data file
full_support: true
file_extensions: [rpl, RPL]
default_extension: 0
writes: [[1, 0], [1, 1], [1, 2], [2, 0], [2, 1]]
non_uniform_axis: false
api: rsciio_detectors.ripple
reader_example: |
  >>> from rsciio_detectors.ripple import file_reader
  >>> (spectra,) = file_reader("simulated_elements.rpl")
  >>> [(axis["name"], axis["size"]) for axis in spectra["axes"]]
  [('y', 96), ('x', 96), ('Energy', 500)]
writer_example: |
  >>> from rsciio_detectors.ripple import file_reader, file_writer
  >>> (binned,) = file_reader("simulated_elements.rpl", binning=2)
  >>> file_writer("binned.rpl", binned)  # and binned.raw
  >>> file_reader("binned.rpl")[0]["data"].shape
  (48, 48, 500)
features: [maps]
replaces: {api: rsciio.ripple, unless_zero: RSCIIO_DETECTORS_RIPPLE}
# These are RosettaSciIO's own, and a call that works there gives the same metadata here.
options:
  rpl_info:
    kind: dictionary
    traits: [no_effect]
    help: Keys and values to use instead of the .rpl header, which then need not exist.
  encoding:
    kind: encoding
    traits: [no_effect]
    help: The text encoding of the header. By default it is detected.
  mmap_mode:
    kind: object
    type: str
    traits: [no_effect]
    help: This option is deprecated in RosettaSciIO, and has no effect.
  distributed:
    kind: object
    type: bool
    traits: [no_effect]
    help: This option is deprecated in RosettaSciIO, and has no effect.
writer_options:
  encoding:
    kind: encoding
    flag: false # --encoding is the reader's
    help: >
      The text encoding of the header. By default it is Latin-1 if that can encode the text, and
      otherwise UTF-8.
# HyperSpy fixes the units of these paths, so they have no _units leaves.
units_leaves: false
metadata:
  - key: title
    path: General.title
  - key: date
    path: General.date
  - key: time
    path: General.time
  - key: signal
    path: Signal.signal_type
  - key: beam-energy
    path: Acquisition_instrument.TEM.beam_energy
    file_unit: keV
    unit: keV
  - key: convergence-angle
    path: Acquisition_instrument.TEM.convergence_angle
    file_unit: mrad
    unit: mrad
  - key: tilt-stage
    path: Acquisition_instrument.TEM.Stage.tilt_alpha
    file_unit: deg
    unit: deg
  - key: collection-angle
    path: Acquisition_instrument.TEM.Detector.EELS.collection_angle
    file_unit: mrad
    unit: mrad
  - key: elevation-angle
    path: Acquisition_instrument.TEM.Detector.EDS.elevation_angle
    file_unit: deg
    unit: deg
  - key: azimuth-angle
    path: Acquisition_instrument.TEM.Detector.EDS.azimuth_angle
    file_unit: deg
    unit: deg
  - key: live-time
    path: Acquisition_instrument.TEM.Detector.EDS.live_time
    file_unit: s
    unit: s
  - key: energy-resolution
    path: Acquisition_instrument.TEM.Detector.EDS.energy_resolution_MnKa
    file_unit: eV
    unit: eV
    read_only: true
  - key: detector-peak-width-ev
    path: Acquisition_instrument.TEM.Detector.EDS.energy_resolution_MnKa
    file_unit: eV
    unit: eV
