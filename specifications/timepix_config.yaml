name: TimepixConfig
name_aliases: []
description: Timepix binary pixel configuration
full_support: true
file_extensions: [bpc]
default_extension: 0
writes: false
non_uniform_axis: false
api: rsciio_detectors.timepix.config
reader_example: |
  >>> import numpy as np
  >>> from rsciio_detectors.timepix.config import file_reader
  >>> np.zeros((256, 256), np.uint8).tofile("chip.bpc")  # one byte per pixel
  >>> (trim,) = file_reader("chip.bpc", chip="Timepix3", matrix="trim")
  >>> trim["data"].shape
  (256, 256)
options:
  chip:
    choices: [Timepix, Timepix2, Timepix3, Medipix3]
    any_case: true
    help: The type of chip that a pixel configuration is for. Without it the raw bytes are returned.
  matrix:
    choices: [mask, test, trim, trim_high, mode]
    traits: [picks_signal]
    help: Return one matrix of a pixel configuration. In the mask, 0 is a masked pixel.
metadata: []
