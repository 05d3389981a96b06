"""Runs a mount in this process, for the command; or in a child process, for Python's `mount`."""

import asyncio
import json
import logging
import os
import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any, Self

from shoal._api.blocking import _BlockingMethods
from shoal._api.client import call_daemon
from shoal._api.methods import NodeMethods
from shoal._api.readers import reader_for
from shoal._api.shared_node import SharedNode
from shoal._errors import NodeStopped, from_os_error
from shoal._files.block_places import WantedBlock
from shoal._http.control.daemon_file import DAEMON_POLL_SECONDS, DaemonAddress, find_daemon
from shoal._http.control.wire import encode_line, error_event
from shoal._mount.serving import ActiveMount, MountInfo, MountRequest, check_mount, mounted
from shoal._operations.network import ShowId
from shoal._operations.operation import Operation
from shoal._operations.types import Json, NodeIdentity, Out, Streams
from shoal._platform.event_loop import interrupt_main_thread, interrupt_on_signals, tune_process
from shoal._reader.blocks import ReadOptions
from shoal.errors import ShoalError, Unreachable

PRELOCATED_BLOCKS = 200_000
"""A node in the mounting program's own process cannot answer while that program holds the GIL and
waits for the mount. So the mount asks beforehand where the held blocks lie, up to this many."""


def run_mount(
    request: MountRequest,
    on_ready: Callable[[MountInfo], object],
    invite: str | None = None,
    parent: DaemonAddress | None = None,
) -> None:
    """Returns once it has been unmounted, as on Ctrl-C or SIGTERM. Call it on the main thread.

    `parent` is the control port of a node in the process that has asked for the mount.
    """
    check_mount(request)
    tune_process()
    active: ActiveMount | None = None
    options = ReadOptions(request.peers, request.timeout)
    try:
        with interrupt_on_signals(), ExitStack() as stack:
            node = stack.enter_context(_BlockingMethods(_node_for(request, invite, parent)))
            reader = reader_for(node, options)
            kernel_reader = reader_for(node, options._replace(for_kernel=True))
            started = stack.enter_context(mounted(request, reader, kernel_reader))
            if parent:
                reader.blocks.locate(
                    [WantedBlock(started.top.cid, None, True)], PRELOCATED_BLOCKS, request.timeout
                )
            active = started
            with suppress(KeyboardInterrupt):
                on_ready(active.info)
                active.ended.wait()
    finally:
        if active and not active.ended.is_set():
            # A program still has a file open, so libfuse's threads are running. If Python shut
            # down in the usual way, they would call into an interpreter that is gone.
            sys.stderr.flush()
            os._exit(0)


def _node_for(
    request: MountRequest, invite: str | None, parent: DaemonAddress | None
) -> NodeMethods:
    """The daemon, if one runs; else the node that readers share, which this process may start."""
    if parent:
        return _AwaitedDaemon(request, lambda: parent)
    if not invite and (daemon := find_daemon(request.repo)):
        with suppress(NodeStopped):
            if asyncio.run(call_daemon(daemon, ShowId(), Streams()))["http"]:
                return _AwaitedDaemon(request, lambda: find_daemon(request.repo))
    return SharedNode(request.repo, invite)


class _AwaitedDaemon(NodeMethods):
    """If the daemon stops, this waits for it to start again. It runs no node of its own then,
    since that would keep the daemon from starting."""

    def __init__(self, request: MountRequest, find: Callable[[], DaemonAddress | None]) -> None:
        self._repo, self._timeout, self._find = request.repo, request.timeout, find

    async def start(self) -> Self:
        return self

    async def close(self) -> None:
        pass

    def _describe(self) -> NodeIdentity:
        return {"peer_id": "", "addrs": [], "http": None, "control": None}

    async def _perform(self, request: Operation[Json, Out], streams: Streams[Out]) -> Json:
        clock, deadline = asyncio.get_running_loop().time, None
        while True:
            if daemon := self._find():
                with suppress(NodeStopped):
                    return await call_daemon(daemon, request, streams)
            timeout = getattr(request, "timeout", self._timeout)
            deadline = deadline or clock() + timeout - DAEMON_POLL_SECONDS
            if clock() + DAEMON_POLL_SECONDS > deadline:
                raise Unreachable(f"the node on {self._repo} has stopped. Start it again.")
            await asyncio.sleep(DAEMON_POLL_SECONDS)


def _run_child() -> None:
    """The other end of `mount_process.py`."""
    fields: dict[str, Any] = json.loads(sys.stdin.readline())
    parent = DaemonAddress(*port) if (port := fields.pop("parent")) else None
    logging.basicConfig(format="shoal: %(message)s")

    def interrupt_once_stdin_ends() -> None:
        os.read(0, 1)
        interrupt_main_thread()

    def answer(event: dict[str, Any]) -> None:
        with suppress(BrokenPipeError):
            os.write(1, encode_line(event))

    try:
        threading.Thread(target=interrupt_once_stdin_ends, daemon=True).start()
        run_mount(MountRequest(**fields), lambda info: answer({"result": info}), parent=parent)
    except (ShoalError, OSError) as error:
        answer(dict(error_event(from_os_error(error) if isinstance(error, OSError) else error)))
    except KeyboardInterrupt:
        pass


if __name__ == "__main__":
    _run_child()
