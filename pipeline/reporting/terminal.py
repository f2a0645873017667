"""What a terminal is sent. Nothing here starts MPI."""

import re

TERMINAL_VARIABLE = "STILLWAKE_TERMINAL"
"""Tells ranks that a terminal is behind their launcher."""


def printable(text: str) -> str:
    """The text without the control characters that a terminal would obey."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]", "?", text)
