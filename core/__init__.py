"""Errors, MPI helpers, index-2 systems, saddle-point solves, spectra and matrix files."""
