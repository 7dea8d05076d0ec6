"""Formats that are text: ESRI ASCII grids, matrices, and rows of x, y and value."""
