"""The node's identity and its peers."""

from typing import TYPE_CHECKING, Never, TypedDict

from shoal._defaults import SELF, TIMEOUT_SECONDS
from shoal._operations.operation import Operation
from shoal._operations.types import NodeIdentity
from shoal.errors import InvalidInput, Unreachable

if TYPE_CHECKING:
    from shoal._operations.call import Call


class ShowId(Operation[NodeIdentity, Never], name="id"):
    async def run(self, call: "Call[Never]") -> NodeIdentity:
        call.core.host.refresh_addrs()
        return call.node.identity()


class RotateResult(TypedDict):
    peer_id: str
    old_peer_id: str
    old_key: str
    warnings: list[str]


class RotateId(Operation[RotateResult, Never], name="id/rotate"):
    """The old key is durable in the keychain before the new one takes its place."""

    async def run(self, call: "Call[Never]") -> RotateResult:
        from shoal._store.disk.disk import replace_file
        from shoal_protocol.wire import SEED_BYTES, PrivateKey

        core, path = call.core, call.node.repo.path / "identity.key"
        # Not the host's key: a daemon keeps running with the one that it started with.
        old = PrivateKey.decode(await core.env.offload(path.read_bytes))
        held = await core.names.keys.list()
        kept_as = next((name for name in held if name != SELF and held[name] == old.peer_id), None)
        if kept_as is None:
            kept_as = f"identity-{str(old.peer_id)[-8:]}"
            await core.names.keys.import_key(kept_as, old.encode())
        new = PrivateKey(core.env.secret(SEED_BYTES))
        if (membership := core.membership) and membership.store.is_member:
            await membership.add([new.peer_id])  # Or a closed swarm would refuse it.
        await core.env.offload(replace_file, path, new.encode())
        restart = f"the running node remains {core.host.id} until it is restarted."
        return {
            "peer_id": str(new.peer_id),
            "old_peer_id": str(old.peer_id),
            "old_key": kept_as,
            "warnings": [restart] if core.online else [],
        }


class ConnectResult(TypedDict):
    id: str
    name: str | None
    addr: str


class ConnectionInfo(ConnectResult):
    outbound: bool
    relayed: bool
    advice: str
    """If it is relayed: why, and what would make it direct."""
    agent: str
    rtt: float | None
    sent_bytes: int
    received_bytes: int


class PeersResult(TypedDict):
    peers: list[ConnectionInfo]


class ListPeers(Operation[PeersResult, Never], name="peers"):
    async def run(self, call: "Call[Never]") -> PeersResult:
        found: list[ConnectionInfo] = []
        for connection in call.core.host.connections():
            sent, received = call.core.exchange.traffic(connection.peer)
            found.append(
                {
                    "id": str(connection.peer),
                    "name": call.core.host.name_of(connection.peer),
                    "addr": str(connection.remote_addr),
                    "outbound": connection.outbound,
                    "relayed": connection.relayed,
                    "advice": call.core.traversal.path_advice(connection),
                    "agent": connection.agent,
                    "rtt": connection.rtt,
                    "sent_bytes": sent,
                    "received_bytes": received,
                }
            )
        return {"peers": found}


class Connect(Operation[ConnectResult, Never], name="connect", network=True):
    peer: str
    """A multiaddr; or a peer ID, or a member's name, whose addresses the DHT is asked for."""
    timeout: float = TIMEOUT_SECONDS

    async def run(self, call: "Call[Never]") -> ConnectResult:
        from shoal._net.host import clone_message
        from shoal_protocol.wire import Multiaddr

        host, peer = call.core.host, self.peer.strip()
        try:
            async with call.waiting("the peer to answer", self.timeout):
                if peer.startswith("/") and not peer.startswith("/p2p/"):
                    connection = await host.connect_address(Multiaddr.parse(peer))
                elif not call.find_member(peer) and any(mark in peer for mark in ".:"):
                    raise InvalidInput(
                        f"{peer!r} is neither a multiaddr nor a peer ID. An address looks like "
                        "/ip4/192.0.2.7/tcp/4001; `shoal id` on that node prints it."
                    )
                elif (wanted := call.peer_named(peer.removeprefix("/p2p/"))) == host.id:
                    if peer == host.name_of(host.id):
                        raise InvalidInput(f"{peer!r} is this machine.")
                    raise Unreachable(clone_message(host.id, "that peer"))
                else:
                    host.gate.check(wanted)
                    connection = host.connection(wanted) or await host.connect(
                        *await call.core.routing.find_peer(wanted)
                    )
        except TimeoutError:
            raise Unreachable(f"could not connect to {peer} within {self.timeout:g} s.") from None
        name = host.name_of(connection.peer)
        return {"id": str(connection.peer), "name": name, "addr": str(connection.remote_addr)}
