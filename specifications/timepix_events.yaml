name: TimepixEvents
name_aliases: []
description: Timepix3 hits from Pixet
full_support: true
file_extensions: [t3pa, t3p, t3r]
default_extension: 0
writes: false
non_uniform_axis: false
api: rsciio_detectors.timepix.events
reader_example: |
  >>> from rsciio_detectors.timepix.events import file_reader
  >>> (dark_field,) = file_reader(
  ...     "simulated_scan.t3p", frame_time="10 us", navigation_shape=(64, 64),
  ...     view="virtual", detector=(45, 120), beam_center="auto",
  ... )
  >>> dark_field["data"].shape
  (64, 64)
event_writer: rsciio_detectors.timepix.events.writer
columns: [run, chip, y, x, time, toa, ftoa, tot]
features: [calibration, layout, runs, rollover, markers, triggers, series]
options:
  markers:
    kind: switch
    default: false
    needs: table
    stage: selection
    traits: [keeps_events]
    help: Keep the marker rows as well as the hits, and add the column overflow.
metadata:
  - key: Interface
    path: Acquisition_instrument.Detector.model
  - key: ChipboardID
    path: Acquisition_instrument.Detector.serial_number
  - key: Acq time
    path: Acquisition_instrument.Detector.integration_time
    file_unit: s
    unit: s
  - key: HV
    path: Acquisition_instrument.Detector.bias_voltage
    file_unit: V
    unit: V
  - key: Threshold
    path: Acquisition_instrument.Detector.threshold
    file_unit: keV
    unit: keV
