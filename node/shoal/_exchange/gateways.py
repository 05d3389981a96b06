"""Trustless gateways, made to look like Bitswap peers so that one scheduler serves both."""

import asyncio
from typing import TYPE_CHECKING

from shoal._runtime import Emitter, Tasks, now
from shoal_protocol.bitswap.client import BitswapClient
from shoal_protocol.bitswap.message import WantType
from shoal_protocol.bitswap.wantlist import RemotePeer
from shoal_protocol.formats import Block, Cid

if TYPE_CHECKING:
    from shoal._delegated.client import Delegates

MAX_REQUESTS_PER_GATEWAY = 16


class Gateways:
    def __init__(self, delegates: "Delegates", client: BitswapClient, tasks: Tasks) -> None:
        self.on_block = Emitter[RemotePeer, str, list[Block]]()
        self.on_dont_have = Emitter[()]()
        self.urls = delegates.gateways
        self._delegates, self._client, self._tasks = delegates, client, tasks
        self._requests: dict[tuple[RemotePeer, bytes], asyncio.Task[None]] = {}
        self._slots = {url: asyncio.Semaphore(MAX_REQUESTS_PER_GATEWAY) for url in self.urls}
        for url in self._slots:
            client.add_peer(url)

    def send(self, peer: RemotePeer) -> None:
        """Turn the peer's unsent wants into HTTP requests.

        A want-have is answered here: we presume that a gateway has a block until a request fails.
        """
        for entries in peer.take_unsent():
            for cid, kind, *_ in entries:
                if earlier := self._requests.pop((peer, cid.multihash), None):
                    earlier.cancel()
                want = self._client.wants.get(cid.multihash)
                if kind is WantType.BLOCK:
                    request = self._tasks.spawn(self._get(peer, cid))
                    self._requests[peer, cid.multihash] = request
                elif kind is WantType.HAVE and want and peer not in want.dont_have:
                    self._client.on_have(peer, cid, now())

    async def _get(self, peer: RemotePeer, cid: Cid) -> None:
        url = str(peer.name)
        async with self._slots[url]:
            data = await self._delegates.get_block(url, cid)
        del self._requests[peer, cid.multihash]
        if data is None:
            self._client.on_dont_have(peer, cid, now())
            self.on_dont_have.emit()
        else:
            peer.heard_at = now()
            self.on_block.emit(peer, url, [Block(cid, data)])
