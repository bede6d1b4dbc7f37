"""The two maps of a plan: from stored frames and from stored pixels to those of the result."""
