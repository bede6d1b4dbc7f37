name: TimepixFrames
name_aliases: []
description: Pixet and Pixelman frames, text or binary
full_support: true
file_extensions: [pmf, pbf, txt, dsc]
default_extension: 0
writes: [[2, 0], [2, 1], [2, 2], [2, 3], [2, 4]]
non_uniform_axis: false
api: rsciio_detectors.timepix.frames
reader_example: |
  >>> from rsciio_detectors import convert
  >>> from rsciio_detectors.timepix.frames import file_reader
  >>> paths = convert("simulated_scan.t3p", "run.pmf", frame_time="10 ms", last_frame=4)
  >>> file_reader("run.pmf")[0]["data"].shape
  (4, 256, 256)
writer_example: |
  >>> from rsciio_detectors.timepix import events, frames
  >>> (stack,) = events.file_reader("simulated_scan.t3p", frame_time="10 ms", last_frame=4)
  >>> frames.file_writer("sparse.pmf", stack, sparse="xy")
  >>> frames.file_reader("sparse.pmf")[0]["data"].shape
  (4, 256, 256)
columns: [frame, y, x, value]
features: [tot, subframes, series, calibration, unstated_shape, unstated_type, salvage_decodes]
writer_options:
  binary:
    kind: switch
    help: Make a pmf file binary. A txt file is always text, and a pbf file always binary.
  sparse:
    choices: [x, xy]
    or_switch: true
    help: >
      List only the pixels that are not zero: by their index ("x" or True), or by x and y.
metadata:
  - key: Interface
    path: Acquisition_instrument.Detector.model
  - key: ChipboardID
    path: Acquisition_instrument.Detector.serial_number
  - key: Acq time
    path: Acquisition_instrument.Detector.exposure_per_frame
    file_unit: s
    unit: s
  - key: HV
    path: Acquisition_instrument.Detector.bias_voltage
    file_unit: V
    unit: V
  - key: Threshold0
    path: Acquisition_instrument.Detector.threshold
    file_unit: keV
    unit: keV
    read_only: true
  - key: Threshold
    path: Acquisition_instrument.Detector.threshold
    file_unit: keV
    unit: keV
