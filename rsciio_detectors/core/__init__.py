"""What the formats share. Nothing here knows a format."""
