"""Locks on files. The kernel frees them when their process ends, however it ends."""

import errno
import fcntl
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path


class FileLock:
    """It lasts until `stack` closes. Where the file system has no locks, taking one succeeds."""

    def __init__(self, stack: ExitStack, path: Path, say: Callable[[str], None]) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        # NFS grants a shared lock only on a file that is open for reading.
        self._file = stack.enter_context(path.open("a+"))
        self._folder, self._say = path.parent.parent, say

    def take(self, seconds: float = 0.0, *, shared: bool = False) -> bool:
        """Whether it was free, or became so within this time."""
        deadline = time.monotonic() + seconds
        while True:
            try:
                fcntl.flock(
                    self._file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB
                )
            except OSError as error:
                if error.errno not in (errno.EAGAIN, errno.EACCES):
                    self._say(
                        f"note: {self._folder} cannot be locked, so start only one run in it."
                    )
                    return True
                if time.monotonic() >= deadline:
                    return False
                time.sleep(0.1)
            else:
                return True
