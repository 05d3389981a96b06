"""Getting blocks from the HTTP providers that routers name.

Unlike a gateway, such a provider was not chosen by the user. So its requests go through
`GuardedClient`, and one that fails is left alone for a while.
"""

import asyncio
import logging
from collections.abc import Callable
from dataclasses import dataclass

import aiohttp

from shoal._delegated import requests
from shoal._delegated.guarded_client import GuardedClient
from shoal._net.dns import Resolver
from shoal._runtime import now, put_bounded
from shoal_protocol import FormatError
from shoal_protocol.formats import MAX_BLOCK_BYTES, Cid
from shoal_protocol.wire.multiaddr import Locality, WebEndpoint

log = logging.getLogger("shoal.delegated")

MAX_REQUESTS = 64
"""To all providers together. Each can hold up to MAX_BLOCK_BYTES before it is verified."""
MAX_REMEMBERED = 1024
FIRST_PAUSE_SECONDS = 1.0
MAX_PAUSE_SECONDS = 60.0


@dataclass(eq=False)
class HttpProvider:
    url: str
    sni: str | None
    named_from: Locality
    """Where the nearest router that named it is."""
    failure: str = ""
    """Why it failed, until it answers again."""
    paused_until: float = 0.0
    last_pause: float = 0.0
    """Each failure in a row doubles the pause."""

    @property
    def name(self) -> str:
        """For messages, and for the Bitswap client. No two providers share one."""
        return f"{self.url} ({self.sni})" if self.sni else self.url

    @property
    def is_paused(self) -> bool:
        return now() < self.paused_until

    def pause(self, failure: str, at_least: float = 0.0) -> None:
        """Requests that were in flight together fail together, and lengthen the pause once."""
        until = now() + at_least
        if not self.is_paused:
            log.info("the HTTP provider %s failed: %s", self.name, failure)
            self.last_pause = min(2 * self.last_pause or FIRST_PAUSE_SECONDS, MAX_PAUSE_SECONDS)
            until = max(until, now() + self.last_pause)
        if until > self.paused_until:
            self.failure, self.paused_until = failure, until

    def on_answer(self) -> None:
        if not self.is_paused:
            self.failure, self.last_pause = "", 0.0


class HttpProviders:
    def __init__(self, resolver: Resolver) -> None:
        self._client = GuardedClient(resolver)
        self._known: dict[str, HttpProvider] = {}
        self._slots = asyncio.Semaphore(MAX_REQUESTS)

    def at(self, endpoint: WebEndpoint, named_from: Locality) -> HttpProvider:
        """The provider there. All fetches get the same object, so they share its pauses."""
        scheme, authority = "https" if endpoint.tls else "http", endpoint.authority(endpoint.host)
        new = HttpProvider(f"{scheme}://{authority}{endpoint.path}", endpoint.sni, named_from)
        provider = self._known.get(new.name, new)
        provider.named_from = max(provider.named_from, named_from)
        put_bounded(self._known, provider.name, provider, MAX_REMEMBERED)
        return provider

    async def get_block(
        self, provider: HttpProvider, cid: Cid, on_progress: Callable[[], None] | None = None
    ) -> bytes | None:
        """The verified block; None if the provider lacks it, fails, lies or is paused."""
        async with self._slots:
            if provider.is_paused:
                return None
            try:
                data = await self._request(provider, cid, on_progress)
            except requests.FAILURES as error:
                provider.pause(requests.describe_failure(error))
                return None
        if data is not None and not cid.matches(data):
            provider.pause(f"it sent wrong bytes for {cid}", requests.BAN_SECONDS)
            return None
        provider.on_answer()
        return data

    async def close(self) -> None:
        await self._client.close()

    async def _request(
        self, provider: HttpProvider, cid: Cid, on_progress: Callable[[], None] | None
    ) -> bytes | None:
        url, accept = requests.block_url(provider.url, cid), requests.RAW_BLOCK
        async with self._client.get(url, accept, provider.named_from, provider.sni) as response:
            if response.status == 200:
                return await requests.read_body(response, MAX_BLOCK_BYTES, on_progress)
            if response.status in requests.ABSENT_STATUSES:
                return None
            failure = f"it answered with status {response.status}"
            if seconds := _retry_after(response):
                failure += f", and asks for a pause of {seconds:g} s"
                provider.pause(failure, seconds)
            raise FormatError(failure)


def _retry_after(response: aiohttp.ClientResponse) -> float:
    """The seconds that the header gives, within a limit. The form with a date is not read."""
    text = response.headers.get("Retry-After", "")
    return min(float(text), requests.BAN_SECONDS) if text.isascii() and text.isdigit() else 0.0
