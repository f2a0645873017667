"""The built-in geometries, and how they are meshed."""
