"""Compiles an exported controller, strictly as C99, and calls it."""

import ctypes
import os
import re

import numpy as np
from commands import execute

from stillwake.rig.formats.c_code import Code, c_files
from stillwake.store.exports import SensorFeedback

COMPILER = os.environ.get("CC", "cc")
STRICT = "-std=c99 -pedantic -Wall -Wextra -Wdouble-promotion -Wshadow -Werror -O2"


def bare_code(law, chain, tare, prefix="controller", speed=1.0):
    """With the description of a case that has no devices."""
    scales = ("dimension", "reynolds", "length", "speed", "viscosity", "force_scale", "wind_axes")
    description = dict.fromkeys(scales, 1.0) | {"case": "bare", "sensors": [], "actuators": []}
    return Code(SensorFeedback(law, chain, tare, speed), description, prefix)


def write_code(directory, code):
    for name, text in c_files(code).items():
        (directory / name).write_text(text)


class CompiledController:
    def __init__(self, directory, single=False, prefix="controller"):
        library = directory / f"{prefix}{int(single)}.so"
        flags = [*STRICT.split(), *[f"-D{prefix.upper()}_SINGLE"] * single, "-shared", "-fPIC"]
        execute([COMPILER, *flags, directory / f"{prefix}.c", "-o", library])
        header = (directory / f"{prefix}.h").read_text()
        self.defined = {
            k: float(v) for k, v in re.findall(rf"\n#define {prefix.upper()}_(\w+) (.+)", header)
        }
        loaded = ctypes.CDLL(library)
        self._step = loaded[f"{prefix}_step"]
        self._type = ctypes.c_float if single else ctypes.c_double
        self._state = (ctypes.c_double * 10000)()
        loaded[f"{prefix}_reset"](self._state)

    def __call__(self, y, *speed):
        y, u = np.array(y, self._type), np.ones(int(self.defined["INPUTS"]), self._type)
        reading, inputs = (ctypes.c_void_p(array.ctypes.data) for array in (y, u))
        self.status = self._step(self._state, reading, *map(self._type, speed), inputs)
        return u.astype(float)
