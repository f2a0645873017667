"""Geometries, mesh files and named boundaries."""
