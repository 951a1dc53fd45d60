"""Failures of the machine or the cluster, as opposed to those of the input."""

import errno


class MachineFailure(OSError):
    """The machine or the cluster failed, through no fault of the input. The message needs no traceback."""


class Crash(Exception):
    """Returned in place of the result of a task that killed every cluster worker that tried it."""


def is_full_disk(error: BaseException) -> bool:
    """Whether a write, by Python or by SQLite, failed because the disk is full or a quota is used up."""
    if isinstance(error, OSError):
        return error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    return getattr(error, "sqlite_errorname", None) == "SQLITE_FULL"
