"""Signals: their axes, units and metadata, the sidecar, and writing them safely."""
