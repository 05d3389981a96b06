"""Processes that the library starts, and that end with the program which uses it."""

import os
import subprocess
import sys

from shoal._platform.forking import close_in_children


def start_helper(module: str, *args: str, stdout: int) -> "subprocess.Popen[bytes]":
    """Run one of Shoal's modules in a process that sees the end of its stdin when this one ends."""
    helper = subprocess.Popen(
        [sys.executable, "-m", module, *args],
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=stdout,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        start_new_session=True,
    )
    assert helper.stdin
    close_in_children(helper.stdin.fileno())
    return helper
