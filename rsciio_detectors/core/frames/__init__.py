"""Frames: their sources, masks and corrections, and sums that never wrap."""
