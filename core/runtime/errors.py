"""The errors that users are meant to read. Each message names the cause and the fix."""


class StillwakeError(Exception):
    """Base of all expected failures. Under MPI, all ranks of the call raise it together.

    Args:
        *args: The message, which names the cause and the fix.

    Attributes:
        exit_status: What the command line exits with: 1, unless a subclass has its own.
    """

    exit_status = 1


class InputError(StillwakeError):
    """A case, file or option that cannot be used. The command line exits with 2.

    Args:
        *args: The message, which names the input and what to change in it.
    """

    exit_status = 2


class ComputationError(StillwakeError):
    """A computation that failed or missed its tolerance. Finished stages are kept.

    Args:
        *args: The message, which says what was reached and what to try next.
    """


class DirectSolverError(ComputationError):
    """A factorisation lacked memory or met a bad option. No other method may hide that."""


class SingularMatrixError(ComputationError):
    """A matrix that is singular to working precision."""


class StoppedError(StillwakeError):
    """A signal ended the run, after its state was saved. The command line exits with 75.

    Args:
        *args: The message, which names the signal. The same call goes on from where this stopped.
    """

    # EX_TEMPFAIL: a job script can tell it from a failure, and requeue.
    exit_status = 75


class RankError(StillwakeError):
    """Stands on all ranks for an unexpected error on one of them."""


PETSC_OUT_OF_MEMORY = 55


def explain(error: BaseException) -> str:
    """Any error in words for a user."""
    if isinstance(error, StillwakeError):
        return str(error)
    if isinstance(error, KeyboardInterrupt):
        return "Interrupted. Finished stages are kept."
    code = getattr(error, "ierr", None)
    if error.__cause__ is not None and (code is not None or isinstance(error, SystemError)):
        # What a callback of PETSc or SLEPc raises comes back inside one of these.
        return explain(error.__cause__)
    if isinstance(error, MemoryError) or code == PETSC_OUT_OF_MEMORY:
        return "The memory ran out. Use a coarser mesh, or more ranks on more machines."
    if isinstance(error, ImportError | OSError):
        return f"{error}. Finished stages are kept. `stillwake doctor` checks the installation."
    return (
        f"unexpected {type(error).__name__}: {error}\nFinished stages are kept. Run `stillwake "
        "doctor`, and set STILLWAKE_DEBUG=1 to see where this happened."
    )


def exit_status(error: BaseException) -> int:
    if isinstance(error, KeyboardInterrupt):
        return StoppedError.exit_status
    return error.exit_status if isinstance(error, StillwakeError) else 1
