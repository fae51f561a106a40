"""`BootstrapCI`: refitting resampled data."""
