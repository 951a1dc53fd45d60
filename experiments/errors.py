"""Failures of the machine or the cluster, as opposed to those of the input."""

import errno


class MachineFailure(OSError):
    """The machine or the cluster failed, through no fault of the input. The message is short enough to show alone."""


class Crash(Exception):
    """Stands for the result of a piece that killed every cluster worker that tried it."""


def is_full_disk(error: BaseException) -> bool:
    """Whether a write failed for lack of room, which includes a quota."""
    if isinstance(error, OSError):
        return error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    return getattr(error, "sqlite_errorname", None) == "SQLITE_FULL"
