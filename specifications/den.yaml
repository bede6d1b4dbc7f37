name: DEN
name_aliases: []
description: KCT DEN array, legacy or extended
full_support: true
file_extensions: [den]
default_extension: 0
writes: true
non_uniform_axis: false
api: rsciio_detectors.den
reader_example: |
  >>> from rsciio_detectors.den import file_reader
  >>> (volume,) = file_reader("simulated_phantom.den", lazy=True)
  >>> volume["data"].shape
  (32, 160, 160)
writer_example: |
  >>> from rsciio_detectors.den import file_reader, file_writer
  >>> (binned,) = file_reader("simulated_phantom.den", binning=2)
  >>> file_writer("binned.den", binned)
  >>> file_reader("binned.den")[0]["data"].shape
  (32, 80, 80)
features: [maps, unstated_type]
writer_options:
  legacy:
    kind: switch
    help: Write the 6-byte header of DEN. It holds three dimensions of uint16, float32 or float64.
  y_major:
    kind: switch
    help: Store each image of a DEN file column by column.
metadata: []
