"""What a script gave in place of a file, until a run folder stores it as one."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property

HELD_FOLDER = "given"
"""Where a run folder keeps these files."""


@dataclass(frozen=True)
class HeldFile:
    """The whole content of a file, on every rank."""

    stem: str
    suffix: str
    content: bytes = field(repr=False)

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(self.content).hexdigest()

    @property
    def name(self) -> str:
        """It tells the content, so that a stored file is never replaced by another."""
        return f"{self.stem}-{self.digest[:12]}{self.suffix}"

    def __str__(self) -> str:
        return self.name
