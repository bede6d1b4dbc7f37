name: EER
name_aliases: []
description: Thermo Fisher electron event representation, and its gain reference
full_support: true
file_extensions: [eer, gain]
default_extension: 0
writes: [[2, 0], [2, 1], [2, 2], [2, 3], [2, 4]]
non_uniform_axis: false
api: rsciio_detectors.eer
reader_example: |
  >>> from rsciio_detectors.eer import file_reader
  >>> (fractions,) = file_reader("simulated_lattice.eer", group_frames=8)
  >>> fractions["data"].shape
  (30, 256, 256)
writer_example: |
  >>> from rsciio_detectors.eer import file_reader, file_writer
  >>> (beginning,) = file_reader("simulated_lattice.eer", last_frame=10)
  >>> file_writer("beginning.eer", beginning)
  >>> file_reader("beginning.eer")[0]["data"].shape
  (10, 256, 256)
event_writer: rsciio_detectors.eer.writer
gain_export: rsciio_detectors.eer.gains.export
columns: [frame, y, x]
features: [subpixel, salvage_decodes]
options:
  total_dose:
    kind: dose
    needs: signal
    stage: frames
    help: >
      The total dose of the movie, such as "50 e/A^2", for a movie that does not state it. "auto"
      takes it from the movie's mdoc or XML.
  group_dose:
    kind: dose
    needs: signal
    stage: frames
    traits: [combines_frames]
    help: >
      Sum the frames into fractions whose dose is closest to this, such as "1 e/A^2" or "0.5
      e/pixel".
  orient:
    kind: switch
    default: false
    stage: pixels
    not_for: [explorer]
    help: >
      Rotate and flip the frames by the file's orientation tag, instead of keeping the stored order.
  gain:
    kind: image
    needs: signal
    stage: detector
    help: >
      A gain reference in any format that RosettaSciIO reads, oriented like the stored frames.
      "auto" finds the one that the movie or its mdoc or XML names. The result is then float32.
  gain_flip:
    choices: [x, "y", xy]
    needs: signal
    stage: detector
    help: >
      Flip the gain reference: x reverses its columns, y its rows, and xy both.
  gain_rotate:
    kind: integer
    default: 0
    needs: signal
    stage: detector
    help: Rotate the gain reference by N × 90°, as numpy.rot90 does, before any flip.
  defects:
    kind: image
    needs: signal
    stage: detector
    help: >
      Defective pixels, besides any in the gain reference, in sensor pixels. Give a text file
      with x, y, width and height on each line, as RELION reads, the camera's SensorDefects.xml, an
      array of (row, column) pairs, or a mask. The result is then float32.
  gain_mode:
    choices: [multiply, divide, mean-divide]
    needs: signal
    stage: detector
    help: >
      How the gain reference is applied. "mean-divide" multiplies by mean / gain, and is the default
      for an MRC file. Otherwise the default is "multiply".
  correct_defects:
    kind: yes_or_no
    default: true
    needs: signal
    stage: detector
    help: Replace each defective pixel by the mean of its nearest good neighbours.
  final_image:
    kind: switch
    default: false
    needs: signal
    help: Return the camera's own summed image instead of the frames.
  electrons:
    kind: switch
    default: false
    needs: signal
    help: Convert the values of final_image to electrons.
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
  # The items of a companion. A voltage in kV is an electron's energy in keV.
  - key: mdoc.Voltage
    path: Acquisition_instrument.TEM.beam_energy
    file_unit: keV
    unit: keV
    read_only: true
  - key: mdoc.Magnification
    path: Acquisition_instrument.TEM.magnification
    read_only: true
  - key: mdoc.TargetDefocus
    path: Acquisition_instrument.TEM.defocus
    file_unit: µm
    unit: µm
    read_only: true
  - key: mdoc.ExposureDose
    path: Acquisition_instrument.TEM.exposure_dose
    file_unit: e/Å^2
    unit: e/Å^2
    read_only: true
  - key: mdoc.StagePosition.x
    path: Acquisition_instrument.TEM.Stage.x
    file_unit: µm
    unit: mm
    read_only: true
  - key: mdoc.StagePosition.y
    path: Acquisition_instrument.TEM.Stage.y
    file_unit: µm
    unit: mm
    read_only: true
  - key: mdoc.StageZ
    path: Acquisition_instrument.TEM.Stage.z
    file_unit: µm
    unit: mm
    read_only: true
  - key: mdoc.TiltAngle
    path: Acquisition_instrument.TEM.Stage.tilt_alpha
    file_unit: deg
    unit: deg
    read_only: true
  - key: EPU.microscopeData.gun.AccelerationVoltage
    path: Acquisition_instrument.TEM.beam_energy
    file_unit: eV
    unit: keV
    read_only: true
  - key: EPU.microscopeData.optics.TemMagnification.NominalMagnification
    path: Acquisition_instrument.TEM.magnification
    read_only: true
  - key: EPU.CustomData.AppliedDefocus
    path: Acquisition_instrument.TEM.defocus
    file_unit: m
    unit: µm
    read_only: true
  - key: EPU.CustomData.Dose
    path: Acquisition_instrument.TEM.exposure_dose
    file_unit: e/m^2
    unit: e/Å^2
    read_only: true
  - key: EPU.microscopeData.stage.Position.X
    path: Acquisition_instrument.TEM.Stage.x
    file_unit: m
    unit: mm
    read_only: true
  - key: EPU.microscopeData.stage.Position.Y
    path: Acquisition_instrument.TEM.Stage.y
    file_unit: m
    unit: mm
    read_only: true
  - key: EPU.microscopeData.stage.Position.Z
    path: Acquisition_instrument.TEM.Stage.z
    file_unit: m
    unit: mm
    read_only: true
  - key: EPU.microscopeData.stage.Position.A
    path: Acquisition_instrument.TEM.Stage.tilt_alpha
    file_unit: rad
    unit: deg
    read_only: true
  - key: EPU.microscopeData.stage.Position.B
    path: Acquisition_instrument.TEM.Stage.tilt_beta
    file_unit: rad
    unit: deg
    read_only: true
