"""Compiles forms into the shared cache."""

from mpi4py import MPI

import dolfinx
import ufl

from stillwake.core.runtime.compiled_code import compile_failure, locked_cache
from stillwake.core.runtime.error_agreement import require_everywhere
from stillwake.core.runtime.interrupts import stop_if_child_was_signalled
from stillwake.core.runtime.parallel import on_root


def compile_forms(comm: MPI.Intracomm, *forms: ufl.Form) -> list[dolfinx.fem.Form]:
    with locked_cache(comm) as cache:
        try:
            return [dolfinx.fem.form(form, jit_options={"cache_dir": cache}) for form in forms]
        except MemoryError:
            raise
        except Exception as error:
            require_everywhere(comm, error)
            cause = error
        # FFCx starts the compiler on rank 0, which alone knows why it failed.
        on_root(comm, stop_if_child_was_signalled)
        raise compile_failure(cache, comm.bcast(str(cause)))
