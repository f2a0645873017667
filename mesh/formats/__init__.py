"""One reader for each format of mesh file."""
