"""The node's place in the swarm."""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import aclosing

from shoal._discovery import invite as invites
from shoal._files.paths import parse_cid
from shoal._http.control.wire import Document
from shoal._ipns.keychain import SELF
from shoal._operations.call import TIMEOUT_SECONDS, Call
from shoal._operations.checks import loopback_only
from shoal._operations.table import operation
from shoal._routing.search_report import SearchReport
from shoal._store.disk.disk import replace_file
from shoal.errors import InvalidInput, Stalled, Unreachable
from shoal_protocol.wire.keys import SEED_BYTES, PrivateKey
from shoal_protocol.wire.multiaddr import Multiaddr
from shoal_protocol.wire.peer_id import PeerId
from shoal_protocol.wire.peer_info import PeerInfo

MAX_PROVIDERS = 100


@operation("id")
async def identity(call: Call) -> Document:
    call.core.host.refresh_addrs()
    return call.station.identity()


@operation("id/rotate")
async def rotate_identity(call: Call) -> Document:
    """The old key is durable in the keychain before the new one takes its place."""
    core, path = call.core, call.station.repo.path / "identity.key"
    # Not the host's key: a daemon keeps running with the one that it started with.
    old = PrivateKey.decode(await core.env.offload(path.read_bytes))
    held = await core.names.keys.list()
    kept_as = next((name for name in held if name != SELF and held[name] == old.peer_id), None)
    if kept_as is None:
        kept_as = f"identity-{str(old.peer_id)[-8:]}"
        await core.names.keys.import_key(kept_as, old.encode())
    new = PrivateKey(core.env.secret(SEED_BYTES))
    await core.env.offload(replace_file, path, new.encode())
    restart = f"the running node remains {core.host.id} until it is restarted."
    return {
        "peer_id": str(new.peer_id),
        "old_peer_id": str(old.peer_id),
        "old_key": kept_as,
        "warnings": [restart] if core.online else [],
    }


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
                if wanted == host.id:
                    raise Unreachable(host.own_identity_at("that peer"))
                connection = host.connection(wanted) or await host.connect(
                    *await call.core.routing.find_peer(wanted)
                )
    except TimeoutError:
        raise Unreachable(f"could not connect to {peer} within {timeout:g} s.") from None
    return {"id": str(connection.peer), "addr": str(connection.remote_addr)}


@operation("providers", network=True)
async def providers(call: Call, *, cid: str, timeout: float = TIMEOUT_SECONDS) -> Document:
    """An empty list means that somebody was asked, and knows of none."""
    core, wanted, report = call.core, parse_cid(cid), SearchReport()
    searches = [core.routing.find_providers(wanted.multihash, include_self=True, report=report)]
    if core.delegates and core.delegates.routers:
        searches.append(core.delegates.find_providers(wanted, report))
    found: dict[PeerId, list[str]] = {}

    async def collect(search: AsyncGenerator[PeerInfo, None]) -> None:
        async with aclosing(search):
            async for peer, addrs in search:
                found.setdefault(peer, [str(addr.with_peer(peer)) for addr in addrs])
                if len(found) >= MAX_PROVIDERS:
                    return

    call.progress.waiting_for = "the DHT to answer"
    try:
        async with asyncio.timeout(timeout):
            await asyncio.gather(*map(collect, searches))
    except TimeoutError:
        if not found:
            raise Stalled(
                f"cannot tell who has {cid}: the search did not end within {timeout:g} s. "
                "Try a longer timeout."
            ) from None
        report.gaps.append(f"the search did not end within {timeout:g} s")
    if not found and not report.answered:
        raise Unreachable(f"cannot tell who has {cid}: {'; '.join(report.gaps)}.")
    listed = [{"id": str(peer), "addrs": addrs} for peer, addrs in found.items()]
    warnings = [f"there may be more providers: {gap}." for gap in report.gaps]
    return {"providers": listed[:MAX_PROVIDERS], "warnings": warnings}


@operation("invite")
async def invite(call: Call) -> Document:
    host, key = call.core.host, call.core.settings.swarm_key
    if key is None:
        raise InvalidInput(
            "only a private swarm has invites. Start the node with `private` set, or give the "
            "other node one of this node's addresses."
        )
    if not host.listens:
        raise InvalidInput("an invite leads to a running node. Start `shoal daemon` first.")
    host.refresh_addrs()
    warnings = []
    if isolation := loopback_only(call.core):
        warnings.append(f"this invite works on this machine only: {'. '.join(isolation)}")
    return {"invite": invites.encode(key, host.id, host.addrs), "warnings": warnings}
