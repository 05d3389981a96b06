"""Telling whether a file has changed, without reading it.

A *stamp* is a digest of a file's inode number, mode, size, modification time and change time. The
change time cannot be set, so an edit that puts the modification time back still changes the stamp.

File times advance in ticks, and a second edit within one tick changes neither of them. So a stamp
vouches only for content that was read, or written, before the stamp was taken and outside the tick
of the last change. Git calls the other case "racily clean".
"""

import os
import time

UNKNOWN = -1
"""No file has this stamp, since `hash` never gives it."""
_NANOSECONDS = 10**9
_FINE_TICK_SECONDS = 0.02
"""Twice the tick of exFAT, and of the slowest Linux timer."""
_COARSE_TICK_SECONDS = 2.02
"""For a file system that keeps whole seconds. FAT keeps only every second one."""


def stamp_of(status: os.stat_result) -> int:
    # This runs for every file of a folder, and `hash` takes a quarter of the time of a real digest.
    # If a new Python changes it, the files are read once more, and nothing else happens.
    return hash(
        (status.st_ino, status.st_mode, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    )


def tick_seconds(status: os.stat_result) -> float:
    whole_seconds = status.st_ctime_ns % _NANOSECONDS == 0
    return _COARSE_TICK_SECONDS if whole_seconds else _FINE_TICK_SECONDS


def age_seconds(status: os.stat_result) -> float:
    """How far the last change lies from now. The disk's clock may be ahead of ours."""
    now = time.time()
    return min(abs(now - status.st_ctime), abs(now - status.st_mtime))


def wait_out_tick(status: os.stat_result) -> None:
    """Block until any further edit of the file would change its stamp."""
    if age_seconds(status) < (tick := tick_seconds(status)):
        time.sleep(tick)
