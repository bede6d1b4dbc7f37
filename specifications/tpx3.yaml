name: TPX3
name_aliases: []
description: Timepix3 hits and triggers from Amsterdam Scientific Instruments
full_support: false
file_extensions: [tpx3]
default_extension: 0
writes: false
non_uniform_axis: false
api: rsciio_detectors.timepix.tpx3
reader_example: |
  >>> from rsciio_detectors.timepix.tpx3 import file_reader
  >>> (image,) = file_reader("simulated_lines.tpx3", binning=2)
  >>> image["data"].shape
  (128, 128)
columns: [run, chip, y, x, time, toa, ftoa, tot]
features: [calibration, layout, runs, rollover, triggers, tdc, series]
# The items of Serval's measurement_metadata.json.
metadata:
  - key: CommentAtTimeOfMeasurement
    path: General.notes
  - key: Detector.Info.Boards.ChipboardId
    path: Acquisition_instrument.Detector.serial_number
  - key: Detector.Config.BiasVoltage
    path: Acquisition_instrument.Detector.bias_voltage
    file_unit: V
    unit: V
  - key: Detector.Config.Polarity
    path: Acquisition_instrument.Detector.polarity
  - key: Detector.Config.TriggerMode
    path: Acquisition_instrument.Detector.trigger_mode
