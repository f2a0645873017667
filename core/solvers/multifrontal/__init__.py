"""The multifrontal LU of a single process, with threads over its subtrees."""
