"""Compiles an exported controller, strictly as C99, and calls it."""

import ctypes
import os
import re

import numpy as np
from commands import execute

COMPILER = os.environ.get("CC", "cc")
STRICT = "-std=c99 -pedantic -Wall -Wextra -Wdouble-promotion -Wshadow -Werror -O2"


class CompiledController:
    def __init__(self, directory, single=False):
        library = directory / f"controller{int(single)}.so"
        flags = [*STRICT.split(), *["-DCONTROLLER_SINGLE"] * single, "-shared", "-fPIC"]
        execute([COMPILER, *flags, directory / "controller.c", "-o", library])
        header = (directory / "controller.h").read_text()
        self.defined = {
            k: float(v) for k, v in re.findall(r"#define CONTROLLER_(\w+) (.+)", header)
        }
        self._library = ctypes.CDLL(library)
        self._type = np.float32 if single else np.float64
        self._state = (ctypes.c_double * 10000)()
        self._library.controller_reset(self._state)

    def __call__(self, y):
        y, u = np.array(y, self._type), np.ones(int(self.defined["INPUTS"]), self._type)
        pointers = (ctypes.c_void_p(array.ctypes.data) for array in (y, u))
        self.status = self._library.controller_step(self._state, *pointers)
        return u.astype(float)
