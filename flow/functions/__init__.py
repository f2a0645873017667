"""Results as DOLFINx Functions, in the caller's own space if one is given."""
