"""A node in this process."""

from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Self

from shoal._api.calls import Calls, StrPath
from shoal._config.load import load_config
from shoal._config.location import find_repo
from shoal._control.wire import Document
from shoal._operations.table import perform
from shoal._station import Station, open_station
from shoal_protocol.buffers import Buffer


class Node(Calls):
    """A node that runs on the caller's event loop, and holds its repo until it is closed.

        async with shoal.Node("repo", bootstrap=[address]) as node:
            cid = await node.add("dataset/")
            await node.get(cid, "copy/")

    `repo` defaults to the command's. Any setting can be given by keyword, such as `quota="50GB"`
    or `join=invite`; the rest come from SHOAL_* variables and the repo's config.toml. By default
    it listens on a free loopback port. It serves HTTP only if `http` or `control` is given here.
    """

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
        self._station: Station | None = None
        self._stack = AsyncExitStack()

    async def start(self) -> Self:
        """Returns once it listens and has tried its bootstrap peers. `async with` calls this."""
        if self._station is None:
            config = load_config(self._repo, self._settings, port=0)
            gateway, control = (bool(self._settings.get(name)) for name in ("http", "control"))
            opening = open_station(config, gateway=gateway, control=control)
            self._station = await self._stack.enter_async_context(opening)
        return self

    async def close(self) -> None:
        """Cancel what is under way, and release the repo."""
        self._station = None
        await self._stack.aclose()

    def _describe(self) -> Document | None:
        return self._station.identity() if self._station else None

    async def _perform(
        self,
        operation: str,
        arguments: Document,
        source: AsyncIterator[bytes] | None,
        sink: Callable[[Buffer], object] | None,
        on_progress: Callable[[Document], object] | None,
    ) -> Document:
        async def write(data: Buffer) -> None:
            if sink:
                sink(data)

        assert self._station is not None
        return await perform(self._station, operation, arguments, source, write, on_progress)
