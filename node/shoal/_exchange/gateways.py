"""HTTP servers, made to look like Bitswap peers so that one scheduler serves both.

A configured gateway is a peer for as long as the node runs, and may be asked for anything. An HTTP
provider is a peer only while some session uses it. It is asked only for the blocks of such a
session, or of another session that has wanted one of the same blocks meanwhile.
"""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

from shoal._runtime import Emitter, Tasks, now
from shoal_protocol.bitswap.client import BitswapClient
from shoal_protocol.bitswap.message import WantType
from shoal_protocol.bitswap.wantlist import RemotePeer, Want
from shoal_protocol.formats import Block, Cid

if TYPE_CHECKING:
    from shoal._delegated.client import Delegates
    from shoal._delegated.http_providers import HttpProvider

MAX_REQUESTS_PER_SERVER = 16
MAX_HTTP_PROVIDERS = 64
"""In use at once, over all sessions."""


@dataclass
class _HttpPeer:
    get_block: Callable[[Cid, Callable[[], None]], Awaitable[bytes | None]]
    sessions: int = 0
    """For a provider, how many sessions use it."""
    requests: dict[bytes, asyncio.Task[None]] = field(default_factory=dict)
    slots: asyncio.Semaphore = field(
        default_factory=lambda: asyncio.Semaphore(MAX_REQUESTS_PER_SERVER)
    )


class Gateways:
    def __init__(self, delegates: "Delegates", client: BitswapClient, tasks: Tasks) -> None:
        self.on_block = Emitter[RemotePeer, str, list[Block]]()
        self.on_change = Emitter[()]()
        """Called when the client has to be polled: a request failed, or a peer came or went."""
        self.urls = delegates.gateways
        self._delegates, self._client, self._tasks = delegates, client, tasks
        self._peers = {url: _HttpPeer(partial(delegates.get_block, url)) for url in self.urls}
        self._max_peers = len(self._peers) + MAX_HTTP_PROVIDERS
        for url in self._peers:
            client.add_peer(url)

    def acquire(self, provider: "HttpProvider") -> bool:
        """Make the provider a peer until `release`. False if the node has too many."""
        if provider.name not in self._peers:
            if len(self._peers) >= self._max_peers:
                return False
            get_block = partial(self._delegates.http_providers.get_block, provider)
            self._peers[provider.name] = _HttpPeer(get_block)
            self._client.add_peer(provider.name)
        self._peers[provider.name].sessions += 1
        self.on_change.emit()
        return True

    def release(self, name: str) -> None:
        self._peers[name].sessions -= 1
        if not self._peers[name].sessions:
            for request in self._peers.pop(name).requests.values():
                request.cancel()
            self._client.remove_peer(name, now())
        self.on_change.emit()

    def send(self, peer: RemotePeer) -> None:
        """Turn the peer's unsent wants into HTTP requests.

        A want-have is answered here: we presume that a server has a block until a request fails.
        """
        server = self._peers[str(peer.name)]
        for entries in peer.take_unsent():
            for cid, kind, *_ in entries:
                if earlier := server.requests.pop(cid.multihash, None):
                    earlier.cancel()
                want = self._client.wants.get(cid.multihash)
                if kind is WantType.BLOCK:
                    server.requests[cid.multihash] = self._tasks.spawn(self._get(server, peer, cid))
                elif kind is WantType.HAVE and want and self._may_have(peer, want):
                    self._client.on_have(peer, cid, now())

    def _may_have(self, peer: RemotePeer, want: Want) -> bool:
        is_named = any(peer.name in each.peer_set.peers for each in want.schedulers)
        return peer not in want.dont_have and (is_named or peer.name in self.urls)

    async def _get(self, server: _HttpPeer, peer: RemotePeer, cid: Cid) -> None:
        def on_progress() -> None:
            peer.heard_at = now()

        async with server.slots:
            data = await server.get_block(cid, on_progress)
        del server.requests[cid.multihash]
        if data is None:
            self._client.on_dont_have(peer, cid, now())
            self.on_change.emit()
        else:
            on_progress()
            self.on_block.emit(peer, str(peer.name), [Block(cid, data)])
