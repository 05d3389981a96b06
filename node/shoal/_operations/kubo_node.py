"""What Kubo's RPC API tells of the node, its peers, its names and its repo."""

from typing import TYPE_CHECKING, NamedTuple, Never

from shoal._defaults import TIMEOUT_SECONDS
from shoal._operations.kubo_pins import ExactFetching
from shoal._operations.network import Connect
from shoal._operations.operation import Operation
from shoal._operations.storage import Gc
from shoal.errors import NotFound

if TYPE_CHECKING:
    from shoal._operations.call import Call
    from shoal_protocol.formats import Cid
    from shoal_protocol.wire import PeerId

_PAGE_BLOCKS = 4096


class PeerDetails(NamedTuple):
    public_key: bytes
    addrs: list[str]
    agent: str
    protocols: list[str]


class DescribePeer(Operation[PeerDetails, Never], network=True):
    """This node, or what another says of itself by identify."""

    peer: "PeerId"
    timeout: float = TIMEOUT_SECONDS
    local: bool = False
    """Do not dial it."""

    async def run(self, call: "Call[Never]") -> PeerDetails:
        from shoal._net.identify import AGENT

        host = call.core.host
        if self.peer == host.id:
            host.refresh_addrs()
            addrs = call.node.identity()["addrs"]
            return PeerDetails(host.key.public.encoded, addrs, AGENT, list(host.protocols))
        if not self.local:
            await Connect(f"/p2p/{self.peer}", self.timeout).run(call)
        if (connection := host.connection(self.peer)) is None:
            raise NotFound(f"this node is not connected to {self.peer}.")
        addrs = [str(addr.with_peer(self.peer)) for addr in connection.listen_addrs]
        key, protocols = connection.remote_key.encoded, list(connection.protocols)
        return PeerDetails(key, addrs, connection.agent, protocols)


class FollowName(ExactFetching[str, Never]):
    """The path that a name leads to. Unlike `ResolveName`, it can use the cache, and stop early."""

    name: str
    recursive: bool = True
    fresh: bool = False

    async def run(self, call: "Call[Never]") -> str:
        call.progress.waiting_for = "the name's record"
        resolved = await call.core.names.lookup(
            self.name, self.timeout, local=self.local, fresh=self.fresh, recursive=self.recursive
        )
        return resolved.path


class RepoSize(NamedTuple):
    used_bytes: int
    blocks: int
    room_bytes: int
    """About how many more bytes could be pinned."""


class MeasureRepo(Operation[RepoSize, Never]):
    async def run(self, call: "Call[Never]") -> RepoSize:
        usage = await call.core.store.usage()
        return RepoSize(usage.used_bytes, usage.blocks, await call.core.store.room())


class CollectAndList(Operation[None, "list[Cid]"]):
    """As `Gc`, and streams the removed blocks in batches, as raw CIDs.

    The collector drops whole packs and only counts their blocks. So this notes what is stored
    beforehand, at 36 bytes for each block, and afterwards looks for what has gone.
    """

    async def run(self, call: "Call[list[Cid]]") -> None:
        from shoal._operations.call import Call
        from shoal._operations.types import Streams
        from shoal._store.pins.references import links_in
        from shoal_protocol.formats import RAW, Cid

        store, pages, after = call.core.store, [], b""
        while keys := await store.multihashes(after, _PAGE_BLOCKS):
            pages.append(b"".join(bytes(Cid(1, RAW, key)) for key in keys))
            after = keys[-1]
        await Gc().run(Call(call.node, Streams(), call.progress))
        for page in pages:
            cids = list(links_in(page))
            sizes = await store.sizes(cids)
            await call.emit([cid for cid, size in zip(cids, sizes, strict=True) if size is None])
