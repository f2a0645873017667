from contextlib import contextmanager
from unittest.mock import patch

from stillwake.core.runtime import threads


@contextmanager
def on_threads(count, module):
    """The module shares its work among so many threads, however little that is."""
    worth = threads.threads_worth
    with (
        patch.object(threads, "thread_count", lambda: count),
        patch.object(module, "threads_worth", lambda work, share: worth(work, 1)),
    ):
        yield
