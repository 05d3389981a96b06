"""One node for all the processes that read from a repo, with or without a daemon."""

import asyncio
import json
import os
import subprocess
import sys
from collections import deque
from contextlib import suppress
from typing import TYPE_CHECKING, Self

from shoal._api.client import call_daemon
from shoal._api.helper_process import start_helper
from shoal._api.methods import NodeMethods
from shoal._errors import NodeStopped
from shoal._http.control.daemon_file import find_daemon
from shoal._operations.operation import Operation
from shoal._operations.types import Json, NodeIdentity, Out, Streams
from shoal._platform.forking import OpenBeforeFork
from shoal._runtime.threads import in_thread
from shoal.errors import RepoBusy

if TYPE_CHECKING:
    from shoal._api.node import Node

MIN_RETRY_SECONDS = 10.0
_RETRY_SECONDS = 0.05


class SharedNode(NodeMethods):
    """Uses the node that holds the repo. Where there is none, it starts one that only dials.

    Other processes then use that one, and when it goes, the next to call starts another. A call
    that the change cuts off is made again, so this is only for calls that change nothing.
    """

    _repo: str

    def __init__(self, repo: str, invite: str | None) -> None:
        self._repo, self._invite = repo, invite
        self._pid, self._starting = os.getpid(), asyncio.Lock()
        self._is_ending = False
        self._own: Node | None = None
        self._helper: subprocess.Popen[bytes] | None = None

    async def start(self) -> Self:
        return self

    async def close(self) -> None:
        """Release the repo, as the process ends. Threads that still read get a helper process."""
        self._is_ending = True
        if self._own and self._pid == os.getpid():
            await self._own.close()
            self._end_helper()

    def _describe(self) -> NodeIdentity:
        """It has no identity of its own."""
        return {"peer_id": "", "addrs": [], "http": None, "control": None}

    async def _perform(self, request: Operation[Json, Out], streams: Streams[Out]) -> Json:
        clock, deadline = asyncio.get_running_loop().time, None
        while True:
            output: deque[Out] = deque()
            sink = streams.sink if request.output_may_repeat else output.append
            try:
                result = await self._attempt(request, streams._replace(sink=sink))
                break
            except (NodeStopped, RepoBusy):
                retry_for = max(MIN_RETRY_SECONDS, getattr(request, "timeout", 0))
                deadline = deadline or clock() + retry_for
                if clock() > deadline:
                    raise
            await asyncio.sleep(_RETRY_SECONDS)
        while streams.sink and output:
            streams.sink(output.popleft())
        return result

    async def _attempt(self, request: Operation[Json, Out], streams: Streams[Out]) -> Json:
        if self._pid != os.getpid():  # A forked child is just one more process that reads.
            self._pid, self._starting = os.getpid(), asyncio.Lock()
            self._own = self._helper = None
        if not (self._own and self._own._runner) and (daemon := find_daemon(self._repo)):
            return await call_daemon(daemon, request, streams)
        async with self._starting:
            if self._helper and self._helper.poll() is None:
                raise RepoBusy(f"the node that was started for {self._repo} does not answer.")
            self._own = self._own or _make_node(self._repo, self._invite)
            if not self._is_ending:
                with suppress(OpenBeforeFork):
                    await self._own.start()
            if not self._own._runner:
                self._start_helper()
                raise RepoBusy(f"no node could be started for {self._repo}.")
        return await self._own._perform(request, streams)

    def _start_helper(self) -> None:
        """Start a process that runs the node for this one. It ends when its stdin is closed."""
        self._end_helper()
        self._helper = start_helper(__name__, self._repo, stdout=subprocess.DEVNULL)
        assert self._helper.stdin
        self._helper.stdin.write(json.dumps(self._invite).encode() + b"\n")

    def _end_helper(self) -> None:
        if helper := self._helper:
            self._helper = None
            helper.communicate()


def _make_node(repo: str, invite: str | None) -> "Node":
    from shoal._api.node import Node

    node = Node(repo, listen=[], control="127.0.0.1:0", join=invite)
    node._is_guest = invite is not None
    return node


async def _run_helper(repo: str) -> None:
    with suppress(RepoBusy):  # Another process was quicker.
        async with _make_node(repo, json.loads(sys.stdin.readline())) as node:
            assert node._runner
            # Unbuffered: Python aborts at exit if a thread is blocked in a buffered read.
            owner_gone = asyncio.ensure_future(in_thread(lambda: os.read(0, 1)))
            stopped = asyncio.ensure_future(node._runner.stop_requested.wait())
            await asyncio.wait([owner_gone, stopped], return_when=asyncio.FIRST_COMPLETED)


if __name__ == "__main__":
    asyncio.run(_run_helper(sys.argv[1]))
