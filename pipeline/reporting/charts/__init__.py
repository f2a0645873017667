"""Charts of spectra, responses, time series and sweeps."""
