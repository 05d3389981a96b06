"""Errors that only Shoal's own code tells apart. To users, each is its public parent class."""

import errno
import os

from shoal.errors import InvalidInput, NoSpace, NotFound, ShoalError


class NodeStopped(ShoalError):
    """The node went away during the call. Another node on its repo may do the work."""


class BehindSymlink(NotFound):
    """The path runs through a symlink, which was not followed. It may exist where that leads."""


class Unanswered(NotFound):
    """No peer answered a lookup, so what it sought may well exist."""


def from_os_error(error: OSError) -> ShoalError:
    """For a failure on one of the user's own files."""
    if error.errno == errno.ENOENT and error.filename is None and _working_folder_is_gone():
        return InvalidInput("the working folder has been deleted. Change to another folder.")
    cause = error.strerror or str(error)
    if isinstance(error.filename, str | bytes | os.PathLike):
        cause = f"{os.fsdecode(error.filename)}: {cause}"
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return NoSpace(f"{cause}. Free some space, then try again.")
    if error.errno in (errno.ENOENT, errno.EEXIST, errno.EISDIR, errno.ENOTDIR, errno.ENAMETOOLONG):
        return InvalidInput(cause)
    return ShoalError(cause)


def _working_folder_is_gone() -> bool:
    try:
        os.getcwd()
    except FileNotFoundError:
        return True
    return False
