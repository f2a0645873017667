"""The named sides of a mesh."""
