"""What `export` writes: one C core, the description of its devices, and two wrappers around it."""
