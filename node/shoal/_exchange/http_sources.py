"""Which of the HTTP providers that routers have named a session uses.

A session uses a few at a time. While none of its sources delivers, the idle ones make way for those
that wait, so dead providers cannot hide a live one.
"""

from typing import TYPE_CHECKING

from shoal._exchange.gateways import Gateways
from shoal_protocol.bitswap.client import BitswapClient
from shoal_protocol.bitswap.scheduler import PeerSet

if TYPE_CHECKING:
    from shoal._delegated.http_providers import HttpProvider

MAX_IN_USE = 8
MAX_WAITING = 128
MAX_EXPLAINED = 3


class HttpSources:
    def __init__(self, gateways: Gateways, client: BitswapClient, peer_set: PeerSet) -> None:
        self._gateways, self._client, self._peer_set = gateways, client, peer_set
        self._in_use: dict[str, HttpProvider] = {}
        self._waiting: dict[str, HttpProvider] = {}  # the next one first

    def add(self, provider: "HttpProvider") -> None:
        is_known = provider.name in self._in_use or provider.name in self._gateways.urls
        if not is_known and len(self._waiting) < MAX_WAITING:
            self._waiting.setdefault(provider.name, provider)
            self._fill()

    def rotate(self) -> None:
        """Call this when no source is delivering."""
        idle = [name for name in self._in_use if not self._client.peers[name].active_schedulers]
        for name in idle[: len(self._waiting)]:
            self._waiting[name] = self._release(name)
        self._fill()

    def close(self) -> None:
        for name in list(self._in_use):
            self._release(name)

    def failures(self) -> list[str]:
        """Error text for the first few providers that fail. They may still have the content."""
        failing = [it for it in self._all() if it.failure][:MAX_EXPLAINED]
        return [f"the HTTP provider {it.name} failed: {it.failure}" for it in failing]

    def names(self) -> list[str]:
        return [provider.name for provider in self._all()]

    def _all(self) -> list["HttpProvider"]:
        return [*self._in_use.values(), *self._waiting.values()]

    def _fill(self) -> None:
        for name in list(self._waiting):
            if len(self._in_use) < MAX_IN_USE and self._gateways.acquire(self._waiting[name]):
                self._in_use[name] = self._waiting.pop(name)
                self._client.introduce(self._peer_set, name)

    def _release(self, name: str) -> "HttpProvider":
        self._peer_set.peers.pop(name, None)
        self._peer_set.suppliers.pop(name, None)
        peer = self._client.peers[name]
        for scheduler in self._peer_set.schedulers:
            if peer in scheduler.sources:
                scheduler.drop_source(peer)
        self._gateways.release(name)
        return self._in_use.pop(name)
