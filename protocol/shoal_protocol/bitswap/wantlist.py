"""The blocks that we want, and what each peer has been told about them."""

from typing import TYPE_CHECKING, NamedTuple, TypeAlias

from shoal_protocol.bitswap.bandwidth import Bandwidth
from shoal_protocol.bitswap.message import WantEntry, WantType
from shoal_protocol.formats.cid import Cid
from shoal_protocol.wire.peer_id import PeerId

if TYPE_CHECKING:
    from shoal_protocol.bitswap.scheduler import Scheduler, Source

MAX_LISTED = 1000
"""Kubo and Helia silently drop wants past 1,024."""
MAX_ASKED = 512
SILENCE_SECONDS = 10.0

PeerName: TypeAlias = PeerId | str
"""A libp2p peer, or the URL of a gateway."""


class Ask(NamedTuple):
    """A want-block in flight."""

    source: "Source"
    at: float
    size: int
    delivered_before: int


class Want:
    """One per block, however many schedulers want it. One peer at a time is asked for it."""

    __slots__ = ("ask", "cid", "havers", "lackers", "listed", "schedulers", "size")

    def __init__(self, cid: Cid, size: int | None) -> None:
        self.cid = cid
        self.size = size
        self.schedulers: dict[Scheduler, int] = {}
        """With its place in each one's order."""
        self.ask: Ask | None = None
        self.havers: dict[RemotePeer, None] = {}
        self.lackers: dict[RemotePeer, None] = {}
        self.listed: dict[RemotePeer, None] = {}


class RemotePeer:
    """Our wantlist as one peer holds it, and the changes that it has yet to be sent."""

    def __init__(self, name: PeerName, changed: dict["RemotePeer", None]) -> None:
        self.name = name
        self.bandwidth = Bandwidth()
        self.listed: dict[Want, None] = {}
        self.askers = 0
        """How many schedulers have asks in flight here. They share the window."""
        self.heard_at = float("-inf")
        self.silence_timeout = SILENCE_SECONDS
        self.silent_at = float("-inf")
        """When its patience last ran out."""
        self.sent_stray = False
        """Whether, since it was last asked, it has sent only blocks that nobody wanted."""
        self.has_offended = False
        """Whether strays were all that came before its patience ran out."""
        self.doubted_until = 0.0
        """After a stray in place of a block, its claims count only if no other source is left."""
        self.stray_bytes = 0
        """In a row, with no wanted block and no long pause between them."""
        self.stray_at = float("-inf")
        self.urgent = False
        """Whether the unsent changes include a want. Cancels can wait for company."""
        self._unsent: list[dict[bytes, WantEntry]] = [{}]
        self._changed = changed

    def send_want(self, want: Want, kind: WantType, priority: int = 1) -> None:
        """Send a want. If the list is full, a want for a block that the peer lacks gives way."""
        if want not in self.listed and len(self.listed) >= MAX_LISTED:
            self.make_room()
        self.listed[want] = want.listed[self] = None
        earlier = self._unsent[-1].get(want.cid.multihash)
        if earlier and earlier.kind is WantType.CANCEL:
            # In one message Kubo merges the two into a cancel, and Helia needs both.
            self._unsent.append({})
        self._queue_entry(WantEntry(want.cid, kind, priority))
        self.urgent = True

    def cancel(self, want: Want) -> None:
        if want in self.listed:
            self.unlist(want)
            self._queue_entry(WantEntry(want.cid, WantType.CANCEL))

    def unlist(self, want: Want) -> None:
        """The peer has answered, and so has forgotten the want by itself."""
        self.listed.pop(want, None)
        want.listed.pop(self, None)

    def make_room(self) -> bool:
        if len(self.listed) < MAX_LISTED:
            return True
        for want in self.listed:
            if self in want.lackers:
                self.cancel(want)
                return True
        return False

    def take_unsent(self) -> list[list[WantEntry]]:
        unsent, self._unsent, self.urgent = self._unsent, [{}], False
        return [[*entries.values()] for entries in unsent if entries]

    def _queue_entry(self, entry: WantEntry) -> None:
        self._unsent[-1][entry.cid.multihash] = entry
        self._changed[self] = None
