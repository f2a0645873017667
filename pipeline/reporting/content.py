"""What a page is made of, as the templates see it."""

import base64
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

from stillwake.reporting.pictures.canvas import Drawing

type Tone = Literal["good", "doubtful", "bad", "neutral"]


@dataclass(frozen=True)
class Picture:
    """`alt` says what is drawn, and `caption` how to read it. A wide one takes a whole row.

    Only the animation has bytes for its `drawing`. `name` stands in for a title that holds figures.
    """

    title: str
    alt: str
    drawing: Drawing | bytes
    caption: str = ""
    wide: bool = False
    name: str = ""

    @cached_property
    def image(self) -> bytes:
        return self.drawing if isinstance(self.drawing, bytes) else self.drawing.png()

    @property
    def address(self) -> str:
        kind = "gif" if self.image.startswith(b"GIF") else "png"
        return f"data:image/{kind};base64,{base64.b64encode(self.image).decode()}"


@dataclass
class Section:
    """`gaps` are sentences about pictures that could not be made."""

    title: str
    pictures: list[Picture] = field(default_factory=list)
    gaps: list[str] = field(default_factory=list)
