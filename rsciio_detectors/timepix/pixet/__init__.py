"""What the formats of Pixet share: its metadata files, layouts, calibrations and masks."""
