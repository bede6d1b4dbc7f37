name: TimepixConfig
name_aliases: []
description: Timepix binary pixel configuration
full_support: true
file_extensions: [bpc]
default_extension: 0
writes: false
non_uniform_axis: false
api: rsciio_detectors.timepix.config
features: [configuration]
metadata: []
