name: DEN
name_aliases: []
description: KCT DEN array, legacy or extended
full_support: true
file_extensions: [den]
default_extension: 0
writes: true
non_uniform_axis: false
api: rsciio_detectors.den
features: [unstated_type]
metadata: []
