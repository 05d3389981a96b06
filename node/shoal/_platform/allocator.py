"""Tuning of the C allocator, for processes that Shoal owns. The library never calls it."""

import ctypes
import sys

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_MIB = 1024 * 1024


def keep_freed_buffers() -> None:
    """Have glibc reuse block-sized buffers.

    Left alone, it hands each back to the kernel, and faults the next one in page by page.
    """
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None) if sys.platform == "linux" else None
    if mallopt:
        mallopt(_M_MMAP_THRESHOLD, 8 * _MIB)
        mallopt(_M_TRIM_THRESHOLD, 48 * _MIB)
        mallopt(_M_ARENA_MAX, 1)  # Or each thread would keep that much to itself.
