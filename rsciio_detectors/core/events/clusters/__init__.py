"""Joining pixels into particles, and measuring those."""
