"""version, id, config/show, swarm/{peers,connect}, routing/findprovs and repo/{stat,gc}."""

import asyncio
import base64
import platform
from contextlib import suppress
from typing import Any
from urllib.parse import urlsplit

from shoal._http.kubo import notation
from shoal._http.kubo.endpoint import Endpoints
from shoal._http.kubo.reply import JsonObject, Reply
from shoal._http.kubo.request import RpcRequest
from shoal._net.identify import AGENT
from shoal._operations.kubo_node import CollectAndList, DescribePeer, MeasureRepo
from shoal._operations.network import Connect, ListPeers
from shoal._operations.routing import FindProviders, ProviderInfo
from shoal._operations.storage import Gc
from shoal._store.repo.layout import FORMAT
from shoal.errors import InvalidInput, NotFound, Unreachable
from shoal_protocol.formats import Cid
from shoal_protocol.wire import Multiaddr, PeerId

endpoints = Endpoints()

VERSION = "0.43.1-shoal"
"""Clients choose how to speak by this, so it names the Kubo release that the API follows."""

_INBOUND, _OUTBOUND = 1, 2
_PROVIDER_EVENT = 4
_NEEDS_NETWORK = "offline|local|L"


@endpoints.add("version")
async def version(request: RpcRequest, reply: Reply) -> None:
    system = f"{platform.machine()}/{platform.system().lower()}"
    reply.send(
        {"Version": VERSION, "Commit": AGENT, "Repo": str(FORMAT), "System": system, "Golang": ""}
    )


@endpoints.add("id", "[peerid]", reads="peerid-base")
async def identify(request: RpcRequest, reply: Reply) -> None:
    base = request.parsed("peerid-base", notation.peer_base)
    peer = PeerId.parse(request.arguments[0]) if request.arguments else request.runner.core.host.id
    reply.send(await _identity(request, DescribePeer(peer, **request.network), base))


async def _identity(request: RpcRequest, asking: DescribePeer, base: str | None) -> JsonObject:
    details = await request.perform(asking)
    return {
        "ID": notation.spell_peer(asking.peer, base),
        "PublicKey": base64.b64encode(details.public_key).decode(),
        "Addresses": sorted(details.addrs),
        "AgentVersion": details.agent,
        "Protocols": sorted(details.protocols),
    }


@endpoints.add("config/show")
async def config_show(request: RpcRequest, reply: Reply) -> None:
    """Those of Kubo's keys that have a meaning here. None of them is a secret."""
    runner, size = request.runner, await request.perform(MeasureRepo())
    addresses = {
        "API": _multiaddr_of(runner.api),
        "Gateway": _multiaddr_of(runner.http),
        "Swarm": list(runner.core.settings.listen),
        "AppendAnnounce": list(runner.core.settings.announce),
    }
    reply.send(
        {
            "Identity": {"PeerID": str(runner.core.host.id)},
            "Addresses": addresses,
            "Bootstrap": list(runner.core.settings.bootstrap),
            "Datastore": {"StorageMax": f"{size.used_bytes + size.room_bytes}B"},
        }
    )


def _multiaddr_of(url: str | None) -> str | None:
    parts = urlsplit(url or "")
    return str(Multiaddr.tcp(parts.hostname, parts.port)) if parts.hostname and parts.port else None


@endpoints.add("swarm/peers", reads="verbose|v latency direction identify", lacks="streams")
async def swarm_peers(request: RpcRequest, reply: Reply) -> None:
    verbose, peers = request.flag("verbose"), []
    for found in (await request.perform(ListPeers()))["peers"]:
        addr = Multiaddr.parse(found["addr"]).without_peer()
        peer: dict[str, Any] = {"Addr": str(addr), "Peer": found["id"]}
        if verbose or request.flag("latency"):
            peer["Latency"] = notation.spell_duration(found["rtt"]) if found["rtt"] else "n/a"
        if verbose or request.flag("direction"):
            peer["Direction"] = _OUTBOUND if found["outbound"] else _INBOUND
        if verbose or request.flag("identify"):
            with suppress(NotFound):  # It has just left.
                asking = DescribePeer(PeerId.parse(found["id"]), local=True)
                peer["Identify"] = await _identity(request, asking, None)
        peers.append(peer)
    reply.send({"Peers": sorted(peers, key=lambda peer: peer["Addr"])})


@endpoints.add("swarm/connect", "address...", lacks=_NEEDS_NETWORK, from_stdin=True)
async def swarm_connect(request: RpcRequest, reply: Reply) -> None:
    """One address of each peer must work."""
    by_peer: dict[str, list[str]] = {}
    for text in request.arguments:
        by_peer.setdefault(str(Multiaddr.parse(text).peer_id or text), []).append(text)
    lines = []
    for peer, addrs in by_peer.items():
        failures = []
        for addr in addrs:
            try:
                connected = await request.perform(Connect(addr, request.network["timeout"]))
            except (Unreachable, NotFound, InvalidInput) as error:
                failures.append(str(error))
            else:
                lines.append(f"connect {connected['id']} success")
                break
        else:
            raise Unreachable(f"connect {peer} failure: {' '.join(failures)}")
    reply.send({"Strings": lines})


@endpoints.add("routing/findprovs", "key...", reads="num-providers|n", lacks=_NEEDS_NETWORK)
async def find_providers(request: RpcRequest, reply: Reply) -> None:
    if len(request.arguments) > 1:
        raise InvalidInput("providers are found for one CID at a time")
    given = request.number("num-providers")
    if (wanted := 20 if given is None else given) < 1:
        raise InvalidInput("number of providers must be greater than 0")
    search = asyncio.timeout(None)

    async def report(provider: ProviderInfo) -> None:
        nonlocal wanted
        wanted -= 1
        if wanted >= 0:
            addrs = [str(Multiaddr.parse(addr).without_peer()) for addr in provider["addrs"]]
            found = [{"ID": provider["id"], "Addrs": addrs}]
            await reply.emit({"Extra": "", "ID": "", "Responses": found, "Type": _PROVIDER_EVENT})
        if wanted <= 0 and not search.expired():
            search.reschedule(0)  # This ends the search now.

    with suppress(TimeoutError):
        async with search:
            finding = FindProviders(request.arguments[0], request.network["timeout"])
            await request.perform(finding, report)


@endpoints.add("repo/stat", reads="size-only|s")
async def repo_stat(request: RpcRequest, reply: Reply) -> None:
    """IPFS Cluster takes the difference of the two sizes for the room that it can fill."""
    size = await request.perform(MeasureRepo())
    path = str(request.runner.config.repo)
    details = {"NumObjects": size.blocks, "RepoPath": path, "Version": f"shoal@{FORMAT}"}
    if request.flag("size-only"):
        details = {"NumObjects": 0, "RepoPath": "", "Version": ""}
    most = size.used_bytes + size.room_bytes
    reply.send({"RepoSize": size.used_bytes, "StorageMax": most, **details})


@endpoints.add("repo/gc", reads="silent")
async def repo_gc(request: RpcRequest, reply: Reply) -> None:
    async def report(removed: list[Cid]) -> None:
        await reply.emit(*({"Key": {"/": str(cid)}} for cid in removed))

    if request.flag("silent"):
        await request.perform(Gc())
    else:
        await request.perform(CollectAndList(), report)
