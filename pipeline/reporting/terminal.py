"""What a terminal is sent. Nothing here starts MPI."""

from stillwake.core.runtime.exit_message import printable as printable

TERMINAL_VARIABLE = "STILLWAKE_TERMINAL"
"""Tells ranks that a terminal is behind their launcher."""
