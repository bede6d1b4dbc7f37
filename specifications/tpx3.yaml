name: TPX3
name_aliases: []
description: Timepix3 hits and triggers from Amsterdam Scientific Instruments
full_support: false
file_extensions: [tpx3]
default_extension: 0
writes: false
non_uniform_axis: false
api: rsciio_detectors.timepix.tpx3
columns: [run, chip, y, x, time, toa, ftoa, tot]
features: [calibration, layout, runs, rollover, triggers, tdc, series]
