"""Non-stationary Gaussian-process models for large gridded data."""
