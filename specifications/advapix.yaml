name: AdvaPIX
name_aliases: []
description: AdvaPIX fast binary frames, one chip or several
full_support: true
file_extensions: [bmf, amf]
default_extension: 0
writes: false
non_uniform_axis: false
api: rsciio_detectors.timepix.advapix
reader_example: |
  The demo has no such file, so this writes one with 3 empty frames of uint16.

  >>> import struct
  >>> from rsciio_detectors.timepix.advapix import file_reader
  >>> with open("run.bmf", "wb") as file:
  ...     file.writelines([struct.pack("<IIIB", 256, 256, 0, 3), bytes(3 * 256 * 256 * 2)])
  >>> file_reader("run.bmf")[0]["data"].shape
  (3, 256, 256)
features: [calibration]
metadata: TimepixFrames # shares that plugin's table
