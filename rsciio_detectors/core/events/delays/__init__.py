"""Correcting the times of events for the delay of their pixel and for time walk."""
