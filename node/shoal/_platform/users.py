"""Whom this process runs as."""

import os
import pwd
from contextlib import suppress

current_uid = os.geteuid


def current_groups() -> tuple[int, list[int]]:
    """The primary group, and all groups."""
    return os.getegid(), sorted(os.getgroups())


def user_name(uid: int) -> str:
    try:
        return f"user {pwd.getpwuid(uid).pw_name} (uid {uid})"
    except KeyError:
        return f"user {uid}"


def current_umask() -> int:
    with suppress(OSError), open("/proc/self/status", "rb") as status:
        for line in status:
            if line.startswith(b"Umask:"):
                return int(line.split()[1], 8)
    # The only other way to read it is to set it, which briefly affects other threads.
    mask = os.umask(0o077)
    os.umask(mask)
    return mask
