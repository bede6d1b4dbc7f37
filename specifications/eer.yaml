name: EER
name_aliases: []
description: Thermo Fisher electron event representation, and its gain reference
full_support: true
file_extensions: [eer, gain]
default_extension: 0
writes: [[2, 0], [2, 1], [2, 2], [2, 3], [2, 4]]
non_uniform_axis: false
api: rsciio_detectors.eer
event_writer: rsciio_detectors.eer.writer
gain_export: rsciio_detectors.eer.gain_export
columns: [frame, y, x]
features: [subpixel, orientation, gain, dose, final_image, salvage_decodes]
metadata:
  - key: commercialName
    path: Acquisition_instrument.Detector.model
  - key: cameraName
    path: Acquisition_instrument.Detector.name
  - key: serialNumber
    path: Acquisition_instrument.Detector.serial_number
  - key: acquisitionID
    path: Acquisition_instrument.Detector.acquisition_id
  - key: eerGainReference
    path: Acquisition_instrument.Detector.gain_reference
  - key: numberOfFrames
    path: Acquisition_instrument.Detector.frames
  - key: exposureTime
    path: Acquisition_instrument.Detector.integration_time
    file_unit: s
    unit: s
  - key: totalDose
    path: Acquisition_instrument.Detector.total_dose
    file_unit: e/pixel
    unit: e/pixel
  - key: meanDoseRate
    path: Acquisition_instrument.Detector.dose_rate
    file_unit: e/pixel/s
    unit: e/pixel/s
