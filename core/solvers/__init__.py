"""Saddle-point solves: MUMPS, the multifrontal LU, and the iterative solver."""
