"""A node in this process."""

import asyncio
from collections.abc import Sequence
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Self
from weakref import WeakSet

from shoal._api.client import call_daemon
from shoal._api.methods import NodeMethods, StrPath
from shoal._config.load import load_config
from shoal._config.location import find_repo
from shoal._daemon import open_node
from shoal._errors import NodeStopped
from shoal._http.control.daemon_file import DaemonAddress
from shoal._operations.operation import Operation
from shoal._operations.runner import Runner
from shoal._operations.types import Json, NodeIdentity, Out, Streams
from shoal._platform.forking import abandon, on_fork
from shoal.errors import ShoalError, Unreachable


class Node(NodeMethods):
    """A node that runs on the caller's event loop, and holds its repo until it is closed.

        async with shoal.Node("repo", bootstrap=[address]) as node:
            cid = await node.add("dataset/")
            await node.get(cid, "copy/")

    `repo` defaults to the command's. Any setting can be given by keyword, such as `quota="50GB"`
    or `join=invite`; the rest come from SHOAL_* variables and the repo's config.toml. By default
    it listens on a free loopback port. It serves HTTP only if given `http`, `control` or `api`.
    """

    _repo: Path
    _is_guest = False

    def __init__(
        self,
        repo: StrPath | None = None,
        *,
        listen: Sequence[str] | None = None,
        bootstrap: Sequence[str] | None = None,
        **settings: object,
    ) -> None:
        self._repo = Path(find_repo(repo))
        self._settings = {"listen": listen, "bootstrap": bootstrap, **settings}
        self._runner: Runner | None = None
        self._stack = AsyncExitStack()
        self._stopping: asyncio.Task[None] | None = None
        self._is_inherited = False
        """Whether the node runs in the process that this one was forked from."""
        self._port_for_children: DaemonAddress | None = None

    async def start(self) -> Self:
        """Returns once it listens and has tried its bootstrap peers. `async with` calls this."""
        if self._runner is None:
            await self.close()  # After `shoal stop`, the old node may still be closing.
            config = load_config(self._repo, self._settings, port=0, guest=self._is_guest)
            ports = (bool(self._settings.get(name)) for name in ("http", "control", "api"))
            gateway, control, api = ports
            opening = open_node(config, gateway=gateway, control=control, api=api)
            self._runner = await self._stack.enter_async_context(opening)
            self._stopping = asyncio.create_task(self._close_on_request(self._runner))
            _started.add(self)
        return self

    async def close(self) -> None:
        """Cancel what is under way, and release the repo. In a forked child, only let go."""
        runner, self._runner, self._port_for_children = self._runner, None, None
        if self._is_inherited:
            self._is_inherited = False
        elif stopping := self._stopping:
            if runner:
                runner.stop_requested.set()
            if not stopping.done():
                await asyncio.wait([stopping])
            self._stopping = None
            if stopping.cancelled():  # By a program that cancels every task as it ends.
                _started.discard(self)
                await self._stack.aclose()
            else:
                stopping.result()

    async def _close_on_request(self, runner: Runner) -> None:
        await runner.stop_requested.wait()
        self._runner = self._port_for_children = None
        _started.discard(self)
        await self._stack.aclose()

    async def _own_port(self) -> DaemonAddress | None:
        if self._runner and not self._is_inherited and not self._port_for_children:
            from shoal._http.control.server import unlisted_control_port

            opening = unlisted_control_port(self._runner)
            self._port_for_children = await self._stack.enter_async_context(opening)
        return self._port_for_children

    def _describe(self) -> NodeIdentity | None:
        return self._runner.identity() if self._runner else None

    async def _perform(self, request: Operation[Json, Out], streams: Streams[Out]) -> Json:
        assert self._runner is not None
        if not self._is_inherited:
            return await self._runner.perform(request, streams)
        if (port := self._port_for_children) is None:
            raise ShoalError(
                "this node runs in the process that this one was forked from. Start it with "
                '`control="127.0.0.1:0"` and use a Client here, or use a BlockingNode.'
            )
        try:
            return await call_daemon(port, request, streams)
        except NodeStopped:
            raise Unreachable(
                f"this node ran in process {port.pid}, which this one was forked from, and has "
                "been closed there."
            ) from None


_started: WeakSet[Node] = WeakSet()


def _after_fork() -> None:
    for node in _started:
        abandon((node._runner, node._stack, node._stopping))
        node._stack, node._stopping, node._is_inherited = AsyncExitStack(), None, True
    _started.clear()


on_fork(after_in_child=_after_fork)
