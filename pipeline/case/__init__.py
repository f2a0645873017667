"""The case: its keys, its file, the built-in ones, and the limits on its size."""
