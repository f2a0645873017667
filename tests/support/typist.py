"""Run as `typist.py LINE COMMAND...`: types a line into a command on a terminal, and shows all."""

import os
import pty
import sys
from contextlib import suppress

child, terminal = pty.fork()
if child == 0:
    os.execvp(sys.argv[2], sys.argv[2:])
typed = False
# Linux ends a terminal's output with an error.
with suppress(OSError):
    while shown := os.read(terminal, 4096):
        sys.stdout.buffer.write(shown)
        sys.stdout.flush()
        if not typed and shown.rstrip().endswith((b"$", b"#")):
            typed = os.write(terminal, f"{sys.argv[1]}\n".encode())
sys.exit(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
