"""The start of MPI, errors across ranks, signals, the compiler's cache, and progress."""
