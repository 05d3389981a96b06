"""The node's place in the swarm."""

import asyncio
from contextlib import aclosing, suppress

from shoal._control.wire import Document
from shoal._discovery import invite as invites
from shoal._files.paths import parse_cid
from shoal._operations.call import TIMEOUT_SECONDS, Call
from shoal._operations.table import operation
from shoal.errors import InvalidInput, Unreachable
from shoal_protocol.wire.multiaddr import Multiaddr
from shoal_protocol.wire.peer_id import PeerId

MAX_PROVIDERS = 100


@operation("id")
async def identity(call: Call) -> Document:
    return call.station.identity()


@operation("peers")
async def peers(call: Call) -> Document:
    found = []
    for connection in call.core.host.connections():
        sent, received = call.core.exchange.traffic(connection.peer)
        found.append(
            {
                "id": str(connection.peer),
                "addr": str(connection.remote_addr),
                "outbound": connection.outbound,
                "agent": connection.agent,
                "rtt": connection.rtt,
                "sent_bytes": sent,
                "received_bytes": received,
            }
        )
    return {"peers": found}


@operation("connect", network=True)
async def connect(call: Call, *, peer: str, timeout: float = TIMEOUT_SECONDS) -> Document:
    """`peer` is a multiaddr, or a peer ID whose addresses the DHT is asked for."""
    host, peer = call.core.host, peer.strip()
    call.progress.waiting_for = "the peer to answer"
    try:
        async with asyncio.timeout(timeout):
            if peer.startswith("/") and not peer.startswith("/p2p/"):
                connection = await host.connect_address(Multiaddr.parse(peer))
            elif any(mark in peer for mark in ".:"):
                raise InvalidInput(
                    f"{peer!r} is neither a multiaddr nor a peer ID. An address looks like "
                    "/ip4/192.0.2.7/tcp/4001; `shoal id` on that node prints it."
                )
            else:
                wanted = PeerId.parse(peer.removeprefix("/p2p/"))
                connection = host.connection(wanted) or await host.connect(
                    *await call.core.routing.find_peer(wanted)
                )
    except TimeoutError:
        raise Unreachable(f"could not connect to {peer} within {timeout:g} s.") from None
    return {"id": str(connection.peer), "addr": str(connection.remote_addr)}


@operation("providers", network=True)
async def providers(call: Call, *, cid: str, timeout: float = TIMEOUT_SECONDS) -> Document:
    core, found = call.core, []
    lookup = core.routing.find_providers(parse_cid(cid).multihash, include_self=True)
    call.progress.waiting_for = "the DHT to answer"
    with suppress(TimeoutError):
        async with asyncio.timeout(timeout), aclosing(lookup):
            async for peer, addrs in lookup:
                found.append({"id": str(peer), "addrs": [str(a.with_peer(peer)) for a in addrs]})
                if len(found) == MAX_PROVIDERS:
                    break
    return {"providers": found}


@operation("invite")
async def invite(call: Call) -> Document:
    host, key = call.core.host, call.core.settings.swarm_key
    if key is None:
        raise InvalidInput(
            "only a private swarm has invites. Start the daemon with --private, or give the "
            "other node one of the addresses from `shoal id`."
        )
    if not host.addrs:
        raise InvalidInput("an invite leads to a running node. Start `shoal daemon` first.")
    return {"invite": invites.encode(key, host.id, host.addrs)}
