name: NeXusEvents
name_aliases: []
description: NeXus events (NXevent_data)
full_support: true
file_extensions: [nx5]
default_extension: 0
writes: false
non_uniform_axis: false
api: rsciio_detectors.nexus
reader_example: |
  >>> from rsciio_detectors import convert
  >>> from rsciio_detectors.nexus import file_reader
  >>> convert("simulated_tracks.t3pa", "tracks.nx5")
  ['tracks.nx5']
  >>> file_reader("tracks.nx5")[0]["data"].shape
  (256, 256)
event_writer: rsciio_detectors.nexus.writer
# These are all that a store may have. Each file has those of the format that it was made from.
narrowed_by: rsciio_detectors.nexus.reader
columns: [y, x]
features:
  [frame, time, tot, subpixel, calibration, layout, runs, triggers, tdc, markers,
   pulses, salvage_decodes]
options_from: EER
options:
  group:
    kind: name
    help: The NXevent_data group to read, in another program's file with several detector banks.
