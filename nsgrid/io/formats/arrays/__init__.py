"""Files of named arrays: NetCDF, HDF5, Zarr and NumPy, all read by the same rules."""
