"""Looking up providers, peers and IPNS records."""

from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress
from typing import TYPE_CHECKING, Literal, Never, TypedDict

from shoal._defaults import TIMEOUT_SECONDS
from shoal._operations.operation import Operation
from shoal.errors import NotFound, Stalled, Unreachable

if TYPE_CHECKING:
    from shoal._delegated.client import RoutedProvider
    from shoal._node import Core
    from shoal._operations.call import Call
    from shoal_protocol.names.ipns import IpnsRecord
    from shoal_protocol.wire import PeerId, PeerInfo

    ProviderSearch = AsyncGenerator[PeerInfo | RoutedProvider, None]

MAX_PEERS = 100
"""In the answer to one lookup."""
MAX_ADDRS_PER_PEER = 64

Sought = Literal["providers", "peer", "closest"]


class ProviderInfo(TypedDict):
    id: str
    name: str | None
    addrs: list[str]


class ProvidersResult(TypedDict):
    providers: list[ProviderInfo]
    """An empty list means that somebody was asked, and knows of none."""
    warnings: list[str]


class FindProviders(Operation[ProvidersResult, ProviderInfo], name="providers", network=True):
    """Asks the DHT and the routers, and streams each provider as it is found."""

    cid: str
    timeout: float = TIMEOUT_SECONDS

    async def run(self, call: "Call[ProviderInfo]") -> ProvidersResult:
        import asyncio

        from shoal._files.paths import parse_cid
        from shoal._routing.search_report import SearchReport

        core, cid, report = call.core, parse_cid(self.cid), SearchReport()
        searches: list[ProviderSearch] = [
            core.routing.find_providers(cid.multihash, include_self=True, report=report)
        ]
        if core.delegates and core.delegates.routers:
            searches.append(core.delegates.find_providers(cid, report))
        found: dict[PeerId, ProviderInfo] = {}

        async def collect(search: "ProviderSearch") -> None:
            async with aclosing(search):
                async for provider in search:
                    peer = provider.id
                    texts = [str(addr.with_peer(peer)) for addr in provider.addrs]
                    if peer in found:  # A router may list its HTTP address in a second record.
                        merged = list(dict.fromkeys(found[peer]["addrs"] + texts))
                        found[peer] = {**found[peer], "addrs": merged[:MAX_ADDRS_PER_PEER]}
                    elif len(found) < MAX_PEERS:
                        name = core.host.name_of(peer)
                        found[peer] = {"id": str(peer), "name": name, "addrs": texts}
                        await call.emit(found[peer])
                    if len(found) == MAX_PEERS:
                        return

        try:
            async with call.waiting("the DHT to answer", self.timeout):
                await asyncio.gather(*map(collect, searches))
        except TimeoutError:
            late = f"the search did not end within {self.timeout:g} s"
            if not found:
                message = f"cannot tell who has {self.cid}: {late}. Try a longer timeout."
                raise Stalled(message) from None
            report.gaps.append(late)
        if not found and not report.answered:
            raise Unreachable(f"cannot tell who has {self.cid}: {'; '.join(report.gaps)}.")
        warnings = [f"there may be more providers: {gap}." for gap in report.gaps]
        return {"providers": list(found.values()), "warnings": warnings}


class LookUp(Operation[None, "PeerInfo"], network=True):
    """Asks the DHT alone, as a router does. Raises Stalled if it finds no peer and cannot show
    that there is none."""

    wanted: "Sought"
    key: bytes
    timeout: float = TIMEOUT_SECONDS

    async def run(self, call: "Call[PeerInfo]") -> None:
        from shoal._runtime import now

        started, found, peers = now(), 0, self._peers(call.core)
        try:
            async with call.waiting("the DHT to answer", self.timeout), aclosing(peers):
                async for peer in peers:
                    await call.emit(peer)
                    found += 1
                    if found == MAX_PEERS:
                        break
        except TimeoutError:
            if not found:
                raise Stalled("the lookup did not end in time. Try again later.") from None
        if not found and call.core.routing.had_no_answer_since(started):
            raise Stalled("none of this node's peers answered the lookup. Try again later.")

    async def _peers(self, core: "Core") -> AsyncGenerator["PeerInfo", None]:
        from shoal_protocol import FormatError
        from shoal_protocol.wire import PeerId

        if self.wanted == "providers":
            async with aclosing(core.routing.find_providers(self.key, include_self=True)) as peers:
                async for peer in peers:
                    yield peer
        elif self.wanted == "closest":
            for peer in await core.routing.closest_peers(self.key):
                yield peer
        else:
            with suppress(NotFound, FormatError):
                yield await core.routing.find_peer(PeerId.from_bytes(self.key))


class GetRecord(Operation["IpnsRecord", Never], network=True):
    name: "PeerId"
    local: bool = False

    async def run(self, call: "Call[Never]") -> "IpnsRecord":
        return await call.core.names.get_record(self.name, local=self.local)


class PutRecord(Operation[None, Never], network=True):
    """Passes on an IPNS record that was signed elsewhere."""

    name: "PeerId"
    record: bytes

    async def run(self, call: "Call[Never]") -> None:
        await call.core.names.put_record(self.name, self.record)
