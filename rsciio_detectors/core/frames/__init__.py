"""Frames: their sources, and summing, binning and arranging them, at once or lazily."""
