"""Locks on open files. The system drops a lock when its process dies, so none is ever stale."""

import fcntl


def try_lock(descriptor: int, *, shared: bool = False) -> bool:
    """False if another holder is in the way. Raises OSError if the file system has no locks."""
    try:
        fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def lock(descriptor: int) -> None:
    """Wait for an exclusive lock."""
    fcntl.flock(descriptor, fcntl.LOCK_EX)


def unlock(descriptor: int) -> None:
    """Closing the file is not enough, because a forked child has a copy of the descriptor."""
    fcntl.flock(descriptor, fcntl.LOCK_UN)
