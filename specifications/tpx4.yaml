name: TPX4
name_aliases: []
description: Timepix4 hits from Amsterdam Scientific Instruments
full_support: false
file_extensions: [tpx4]
default_extension: 0
writes: false
non_uniform_axis: false
api: rsciio_detectors.timepix.tpx4
columns: [y, x, time, toa, tot, fine_rise, fine_fall, ultrafine_start, ultrafine_stop, pileup]
metadata:
  - {key: chip, path: Acquisition_instrument.Detector.chip}
