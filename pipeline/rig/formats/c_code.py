"""A feedback as C99, with the description of its devices. Every format holds these files."""

import json
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from stillwake.core.runtime.errors import InputError
from stillwake.rig.formats.devices import Description, description_lines
from stillwake.rig.formats.rendering import rendered
from stillwake.store.exports import SensorFeedback, signed
from stillwake.store.fingerprints import fingerprint

FORMAT = 1
"""Of the JSON file."""
# A header of such a name would hide the system's own.
_SYSTEM_HEADERS = (
    "alloca assert complex ctype endian errno features fenv float inttypes limits locale math "
    "pthread sched setjmp signal stdarg stdbool stddef stdint stdio stdlib string strings time "
    "unistd wchar wctype"
)


def check_prefix(prefix: object) -> None:
    if not (isinstance(prefix, str) and re.fullmatch(r"[a-z][a-z0-9_]{0,31}", prefix)):
        raise InputError(
            f"The prefix {prefix!r} cannot begin a name in C. Give up to 32 small letters, digits "
            "and underscores, with a letter first."
        )
    if prefix in _SYSTEM_HEADERS.split():
        raise InputError(f"The system has a {prefix}.h of its own. Choose another prefix.")


@dataclass(frozen=True, eq=False)
class Code:
    """What an export holds.

    Attributes:
        feedback: The law behind its signal chain.
        description: Of the case and its devices.
        evidence: Lines on what the feedback has been tried in.
        is_chosen: Whether the sample time was chosen for this export, and is not the run's.
    """

    feedback: SensorFeedback
    description: Description
    prefix: str = "controller"
    evidence: Sequence[str] = ()
    is_chosen: bool = False

    @cached_property
    def content(self) -> dict[str, Any]:
        """What the templates of all formats know."""
        feedback, values = self.feedback, self.feedback.constants()
        speeds = feedback.speed * values["FACTORS"][[0, -1]] if "FACTORS" in values else None
        *_, inputs, order = values["OUTPUT"].shape
        last_law = values["START"][-1] + values["BLEND"] if "START" in values else 0.0
        return {
            "p": self.prefix,
            "P": self.prefix.upper(),
            "sensors": len(values["TARE"]),
            "inputs": inputs,
            "laws": len(feedback.law.controllers),
            "order": order,
            "chain": feedback.chain,
            "is_chosen": self.is_chosen,
            "tares": feedback.tare is None,
            "speeds": None if speeds is None else speeds.tolist(),
            "constants": values,
            "last_event": math.ceil(max(last_law, values["RAMP"])) + 1,
        }

    @property
    def identity(self) -> str:
        """Tells a compiled library or a saved state from that of another export."""
        chain = self.feedback.chain
        tables = {name: table.tolist() for name, table in self.content["constants"].items()}
        flow = [self.description[key] for key in ("length", "speed", "dimension", "enclosed")]
        return fingerprint(self.prefix, tables, chain.sample_time, chain.delay, flow)


def c_files(code: Code) -> dict[str, str]:
    """By name."""
    content = code.content
    remarks = ["", *description_lines(code.description, code.prefix), "", *code.evidence]
    texts = {
        "h": rendered("controller.h", content | {"remarks": remarks}),
        "c": rendered("by_speed.c" if content["speeds"] else "controller.c", content),
        "json": _json(code),
    }
    names = (f"{code.prefix}.{suffix}" for suffix in texts)
    return {name: signed(name, text) for name, text in zip(names, texts.values(), strict=True)}


def _json(code: Code) -> str:
    """Without its opening brace, which the signature brings."""
    chain = code.feedback.chain
    document = {
        "format": FORMAT,
        "prefix": code.prefix,
        "sample_time": chain.sample_time,
        "delay": chain.delay,
        "limit": chain.limit if math.isfinite(chain.limit) else None,
        "ramp": chain.ramp,
        "speed_range": code.content["speeds"],
        "evidence": code.evidence,
        **code.description,
    }
    text = json.dumps(document, indent=1).removeprefix("{\n")
    # A list of numbers stands on one line. No string has a line break, so none is touched.
    return re.sub(r"\[\n[-+.,\de\s]*\]", lambda found: "".join(found[0].split()), text) + "\n"
