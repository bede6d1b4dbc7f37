name: TimepixClusters
name_aliases: []
description: Pixet cluster and pixel logs
full_support: false
file_extensions: [clog, plog]
default_extension: 0
writes: [[2, 0], [2, 1], [2, 2], [2, 3], [2, 4]]
non_uniform_axis: false
api: rsciio_detectors.timepix.clusters
reader_example: |
  >>> from rsciio_detectors import convert
  >>> from rsciio_detectors.timepix.clusters import file_reader
  >>> convert("simulated_tracks.t3pa", "tracks.clog")
  ['tracks.clog']
  >>> file_reader("tracks.clog", sum_frames=True)[0]["data"].shape
  (256, 256)
writer_example: |
  >>> from rsciio_detectors.timepix import clusters, events
  >>> (image,) = events.file_reader("simulated_tracks.t3pa")
  >>> clusters.file_writer("image.clog", image)
  >>> clusters.file_reader("image.clog", sum_frames=True)[0]["data"].shape
  (256, 256)
event_writer: rsciio_detectors.timepix.clusters.writer
columns: [frame, cluster, y, x, value]
features: [tot, calibration, unstated_shape, salvage_decodes, writes_clustered_hits, series]
options:
  start_unit:
    choices: [s, ns]
    help: >
      The unit of the start times in a log's frame headers. By default it is inferred from the log's
      numbers.
  fourth_value:
    choices: [toa, count]
    help: >
      The meaning of a pixel's fourth value: its time of arrival, or its count of hits. By default
      it is inferred from the values and the info file.
writer_options:
  threshold:
    kind: number
    help: Write only the values above this threshold to a cluster log. By default all are written.
metadata: TimepixFrames # shares that plugin's table
