name: DEEP
name_aliases: []
description: Direct Electron detected electron event puddles
full_support: true
file_extensions: [deep]
default_extension: 0
writes: [[2, 0], [2, 1], [2, 2], [2, 3], [2, 4]]
non_uniform_axis: false
api: rsciio_detectors.deep
reader_example: |
  >>> from rsciio_detectors.deep import file_reader
  >>> (pattern,) = file_reader("simulated_diffraction.deep", sum_frames=True, counting=True)
  >>> pattern["data"].shape
  (256, 256)
writer_example: |
  >>> from rsciio_detectors.deep import file_reader, file_writer
  >>> (beginning,) = file_reader("simulated_diffraction.deep", last_frame=10)
  >>> file_writer("beginning.deep", beginning)
  >>> file_reader("beginning.deep")[0]["data"].shape
  (10, 256, 256)
event_writer: rsciio_detectors.deep.writer
columns: [frame, cluster, y, x, value]
features: [salvage_decodes]
writer_options:
  bit_depth:
    kind: integer
    help: >
      The bits of a value in a DEEP file, 1 to 32. By default they are those of the file that the
      signal came from, or the fewest that hold it; finding them computes a lazy signal twice.
metadata:
  - key: frames
    path: Acquisition_instrument.Detector.frames
  - key: bit_depth
    path: Acquisition_instrument.Detector.bit_depth
