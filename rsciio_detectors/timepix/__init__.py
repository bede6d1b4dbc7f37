"""Advacam Timepix files, from Pixet and its forerunner Pixelman."""
