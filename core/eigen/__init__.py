"""The rightmost eigenvalues."""
