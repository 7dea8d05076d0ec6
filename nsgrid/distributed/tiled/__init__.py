"""One raster too large for memory, fitted and filled in tiles."""
