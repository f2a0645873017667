"""Distributed linear algebra: blocks, the index-2 system, saddle-point solves and spectra."""
