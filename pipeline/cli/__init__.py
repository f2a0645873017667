"""The commands, the launcher and `doctor`."""

from stillwake.cli.app import main

__all__ = ["main"]
