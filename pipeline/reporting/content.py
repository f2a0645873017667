"""What a page is made of, as the templates see it."""

import base64
from dataclasses import dataclass, field
from typing import Literal

type Tone = Literal["good", "doubtful", "bad", "neutral"]


@dataclass(frozen=True)
class ColourBar:
    colours: list[str]
    low: str
    quantity: str
    high: str


@dataclass(frozen=True)
class Picture:
    """`alt` says what is drawn, and `caption` how to read it. A wide one takes a whole row."""

    title: str
    alt: str
    image: bytes
    caption: str = ""
    wide: bool = False
    colour_bar: ColourBar | None = None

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
