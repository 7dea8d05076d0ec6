"""Rasters too large for memory, read and written a window at a time."""
