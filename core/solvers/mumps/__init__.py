"""MUMPS, through its C interface or through PETSc."""
