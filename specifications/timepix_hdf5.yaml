name: TimepixHDF5
name_aliases: [h5] # HyperSpy tries an extension as a name first, and several readers claim this one
description: Pixet frames in HDF5
full_support: true
file_extensions: [h5]
default_extension: 0
writes: false
non_uniform_axis: false
api: rsciio_detectors.timepix.hdf5
reader_example: |
  The demo has no such file, so this writes one with a single small frame.

  >>> import h5py
  >>> from rsciio_detectors.timepix.hdf5 import file_reader
  >>> with h5py.File("run.h5", "w") as file:
  ...     file.create_group("Frame_0").update(Data=[1, 2, 3, 4, 5, 6], Width=[3], Height=[2])
  >>> file_reader("run.h5", sum_frames=True)[0]["data"].tolist()
  [[1, 2, 3], [4, 5, 6]]
columns: [frame, y, x, value]
features: [tot, subframes, calibration, salvage_decodes]
options:
  group:
    kind: name
    traits: [picks_signal]
    help: Return only the frames in this HDF5 group.
metadata: TimepixFrames # shares that plugin's table
