"""gmsh's geometry and mesh files."""
