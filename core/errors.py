"""The errors that users are meant to read. Each message names the cause and the mend."""


class StillwakeError(Exception):
    """Base of all expected failures."""

    exit_status = 1


class InputError(StillwakeError):
    """A case, file or option that cannot be used."""

    exit_status = 2


class ComputationError(StillwakeError):
    """A computation that failed or missed its tolerance."""


class StoppedError(StillwakeError):
    """A signal ended the run, after its state was saved."""

    # EX_TEMPFAIL: a job script can tell it from a failure, and requeue.
    exit_status = 75
