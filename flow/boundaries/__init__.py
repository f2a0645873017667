"""Boundary conditions, and the velocities that they prescribe."""
