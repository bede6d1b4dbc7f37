"""Writing the formats of other programs."""
