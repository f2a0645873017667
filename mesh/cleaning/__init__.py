"""From what a file holds to a valid mesh of triangles or tetrahedra."""
