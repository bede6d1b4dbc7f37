name: TimepixClusters
name_aliases: []
description: Pixet cluster and pixel logs
full_support: false
file_extensions: [clog, plog]
default_extension: 0
writes: [[2, 0], [2, 1], [2, 2], [2, 3], [2, 4]]
non_uniform_axis: false
api: rsciio_detectors.timepix.clusters
event_writer: rsciio_detectors.timepix.clusters.writer
columns: [frame, cluster, y, x, value]
features: [tot, calibration, unstated_shape, salvage_decodes, writes_clustered_hits, unstated_units, series]
metadata: TimepixFrames # shares that plugin's table
