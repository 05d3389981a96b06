"""Starts the process that serves a mount for Python's `mount`, and ends it.

The child, `mounting.py`, is sent its request as one line of JSON, and answers with one event of the
control port's format. It unmounts when its stdin ends, so also when this process dies.
"""

import asyncio
import os
import subprocess
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from typing import Any

from shoal._api.helper_process import start_helper
from shoal._http.control.wire import decode_event, encode_line
from shoal._runtime.threads import in_thread
from shoal.errors import ShoalError


@asynccontextmanager
async def mount_process(request: Mapping[str, object]) -> AsyncIterator[Any]:
    """Gives the child's result, once the folder is mounted."""
    child, owner = start_helper("shoal._api.mounting", stdout=subprocess.PIPE), os.getpid()
    assert child.stdin and child.stdout
    try:
        with suppress(BrokenPipeError):
            child.stdin.write(encode_line(request))
        if not (line := await in_thread(child.stdout.readline)):
            raise ShoalError("the process for the mount has ended. Its stderr says why.")
        yield decode_event(line)["result"]
    finally:
        if os.getpid() == owner:  # A forked worker that leaves the `with` block ends nothing.
            child.stdin.close()
            await asyncio.shield(in_thread(child.wait))
            child.stdout.close()
