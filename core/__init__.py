"""Distributed blocks, sparse matrices and the index-2 system."""
