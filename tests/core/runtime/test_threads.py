import sys

from commands import execute

SCRIPT = """
import ctypes
from stillwake.core.runtime.threads import in_threads

openmp = ctypes.CDLL("libgomp.so.1")
print(in_threads(lambda thread: openmp.omp_get_max_threads(), 2))
"""


def test_a_worker_starts_no_openmp_threads_of_its_own():
    said = execute([sys.executable, "-P", "-c", SCRIPT], env={"OMP_NUM_THREADS": "3"})
    assert said.strip() == "[3, 1]"
