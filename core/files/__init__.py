"""Matrices to and from files, and files that appear whole or not at all."""
