name: TimepixHDF5
name_aliases: [h5] # HyperSpy tries an extension as a name first, and several readers claim this one
description: Pixet frames in HDF5
full_support: true
file_extensions: [h5]
default_extension: 0
writes: false
non_uniform_axis: false
api: rsciio_detectors.timepix.hdf5
columns: [frame, y, x, value]
features: [tot, subframes, calibration, salvage_decodes]
options:
  group:
    kind: name
    traits: [picks_signal]
    help: Return only the frames in this group of the file.
metadata: TimepixFrames # shares that plugin's table
