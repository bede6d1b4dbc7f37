name: TPX4
name_aliases: []
description: Timepix4 hits from Amsterdam Scientific Instruments
full_support: false
file_extensions: [tpx4]
default_extension: 0
writes: false
non_uniform_axis: false
api: rsciio_detectors.timepix.tpx4
reader_example: |
  The demo has no such file, so this writes one with a heartbeat and a single hit.

  >>> import struct
  >>> from rsciio_detectors.timepix.tpx4 import file_reader
  >>> heartbeat, hit = 0xE0 << 55, 100 << 30
  >>> with open("run.tpx4", "wb") as file:
  ...     size = file.write(struct.pack("<4sBBH2Q", b"TPX4", 1, 0, 16, heartbeat, hit))
  >>> (image,) = file_reader("run.tpx4")
  >>> image["data"].shape, int(image["data"].sum())
  ((512, 448), 1)
columns: [y, x, time, toa, tot, fine_rise, fine_fall, ultrafine_start, ultrafine_stop, pileup]
metadata:
  - {key: chip, path: Acquisition_instrument.Detector.chip}
