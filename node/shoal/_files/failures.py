"""Faults of DAGs and of the user's files, as errors that someone can act on."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager

from shoal.errors import CorruptData, InvalidInput, NoSpace, NoSuchPath, ShoalError
from shoal_protocol.errors import FormatError
from shoal_protocol.formats.cid import Cid
from shoal_protocol.formats.cursor import Missing

_NOT_THE_CALLERS = (errno.EIO, errno.EMFILE, errno.ENFILE, errno.ENOMEM)


@contextmanager
def refusing(root: Cid) -> Iterator[None]:
    """Around code that interprets the blocks under `root`."""
    try:
        yield
    except Missing as error:
        raise NoSuchPath(f"{error}. `shoal ls` shows what a directory holds.") from None
    except FormatError as error:
        raise CorruptData(
            f"{root} is refused: {error}. Its blocks match their hashes, so it was made this "
            "way; ask whoever made it to add it again."
        ) from None


def file_error(action: str, path: bytes, error: OSError) -> ShoalError:
    message = f"cannot {action} {shown(path)}: {error.strerror or error}."
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return NoSpace(f"{message} Free some space and try again.")
    return ShoalError(message) if error.errno in _NOT_THE_CALLERS else InvalidInput(message)


def shown(name: bytes) -> str:
    """Quoted, with whatever could upset a terminal or a log escaped."""
    return repr(os.fsdecode(name))
