name: AdvaPIX
name_aliases: []
description: AdvaPIX fast binary frames, one chip or several
full_support: true
file_extensions: [bmf, amf]
default_extension: 0
writes: false
non_uniform_axis: false
api: rsciio_detectors.timepix.advapix
features: [calibration]
metadata: TimepixFrames # shares that plugin's table
