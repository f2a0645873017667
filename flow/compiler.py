"""Compiles forms on rank 0, for all ranks."""

from functools import partial
from pathlib import Path

from mpi4py import MPI

import dolfinx
import ufl

from stillwake.core.runtime.compiled_code import built_for_all, compile_failure
from stillwake.core.runtime.interrupts import stop_if_child_was_signalled


def compile_forms(comm: MPI.Intracomm, *forms: ufl.Form) -> list[dolfinx.fem.Form]:
    options = {"cache_dir": built_for_all(comm, partial(_build, forms))}
    return [dolfinx.fem.form(form, jit_options=options, jit_comm=MPI.COMM_SELF) for form in forms]


def _build(forms: tuple[ufl.Form, ...], folder: Path) -> list[Path]:
    """The files by which FFCx knows these forms as compiled."""
    files = []
    for form in forms:
        try:
            compiled = dolfinx.fem.compile_form(
                MPI.COMM_SELF, form, jit_options={"cache_dir": folder}
            )
        except MemoryError:
            raise
        except Exception as error:
            stop_if_child_was_signalled()
            raise compile_failure(folder, error) from None
        module = compiled.module
        source = folder / f"{module.__name__}.c"
        files += [folder / Path(str(module.__file__)).name, source, source.with_suffix(".c.cached")]
    return files
