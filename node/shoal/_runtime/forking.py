"""Keeps a node's locks and sockets out of forked children.

A child has none of the node's threads, but a copy of each of its descriptors. Those copies would
keep the repo locked and connections open after the node has gone, with nobody to answer on them.
"""

import os
from contextlib import suppress

_private: dict[int, os.stat_result] = {}


def close_in_children(descriptor: int) -> None:
    """There is nothing to undo: a number that has been reused for another file is left alone."""
    with suppress(OSError):  # A connection can be gone before it is reported.
        _private[descriptor] = os.fstat(descriptor)


def abandon(inherited: object) -> None:
    """In a child: never free this. Finalizers would act on files that the parent still uses."""
    import ctypes

    ctypes.pythonapi.Py_IncRef(ctypes.py_object(inherited))


def _after_fork() -> None:
    if not _private:
        return
    # Replaced and not closed, so that the objects that own the numbers cannot close others' files.
    null = os.open(os.devnull, os.O_RDWR)
    for descriptor, status in _private.items():
        with suppress(OSError):
            if os.path.samestat(os.fstat(descriptor), status):
                os.dup2(null, descriptor, inheritable=False)
    os.close(null)
    _private.clear()


os.register_at_fork(after_in_child=_after_fork)
