"""The blocks that we want, and what each peer has been told about them."""

from typing import TYPE_CHECKING, NamedTuple, TypeAlias

from shoal_protocol.bitswap.bandwidth import Bandwidth
from shoal_protocol.bitswap.message import WantEntry, WantType
from shoal_protocol.formats import Cid
from shoal_protocol.wire import PeerId

if TYPE_CHECKING:
    from shoal_protocol.bitswap.scheduler import Scheduler, Source

MAX_LISTED = 1000
"""Kubo and Helia silently drop wants past 1,024."""
MAX_ASKED = 512
MAX_EXTRA_ASKED = 2560
"""A Shoal peer keeps 4,096 wants, and on a long line small blocks need most of that in flight. Each
block that it delivers allows one more ask, so that a crowd does not flood a seed at the start."""
SILENCE_SECONDS = 10.0

PeerName: TypeAlias = PeerId | str
"""A libp2p peer, or the URL of a gateway."""


class Ask(NamedTuple):
    """A want-block in flight."""

    source: "Source"
    at: float
    size: int
    delivered_before: int
    """The bytes that the peer had delivered when it was asked. Used to measure its rate."""


class Want:
    """One per block, however many schedulers want it. One peer at a time is asked for it."""

    __slots__ = ("ask", "cid", "dont_have", "have", "listed", "schedulers", "size")

    def __init__(self, cid: Cid, size: int | None) -> None:
        self.cid = cid
        self.size = size
        self.schedulers: dict[Scheduler, int] = {}
        """The schedulers that want it, each with the want's position in that scheduler's order."""
        self.ask: Ask | None = None
        self.have: dict[RemotePeer, None] = {}
        """The peers that said "have"."""
        self.dont_have: dict[RemotePeer, None] = {}
        """The peers that said "dont-have"."""
        self.listed: dict[RemotePeer, None] = {}
        """The peers that have this want on their copy of our wantlist."""

    def is_asked_of(self, peer: "RemotePeer") -> bool:
        return self.ask is not None and self.ask.source.peer is peer


class RemotePeer:
    """Our wantlist as one peer holds it, and the changes that it has yet to be sent."""

    def __init__(self, name: PeerName, changed: dict["RemotePeer", None]) -> None:
        self.name = name
        self.bandwidth = Bandwidth()
        self.listed: dict[Want, None] = {}
        self.is_shoal = False
        """The driver sets this for a peer that speaks Shoal's frames."""
        self.max_asked = MAX_ASKED
        self.active_schedulers = 0
        """How many schedulers have asks in flight here. They share the window."""
        self.heard_at = float("-inf")
        """When block data last came from the peer, even part of a block. The driver sets it."""
        self.silence_timeout = SILENCE_SECONDS
        self.silent_at = float("-inf")
        """When `silence_timeout` last passed with no answer."""
        self.sent_stray = False
        """Whether, since it was last asked, it has sent only blocks that nobody wanted."""
        self.has_offended = False
        """Whether the peer sent only strays until `silence_timeout` passed."""
        self.doubted_until = 0.0
        """Set by a stray in place of a block. Until then, only starved fetches trust its haves."""
        self.stray_bytes = 0
        """The total size of its latest strays. A wanted block or a long pause resets it."""
        self.stray_at = float("-inf")
        self.urgent = False
        """Whether the unsent changes include a want. Cancels can wait to be sent in a batch."""
        self._unsent: list[dict[bytes, WantEntry]] = [{}]
        self._changed = changed

    def on_answers(self, count: int) -> None:
        self.silence_timeout = SILENCE_SECONDS
        if self.is_shoal:
            self.max_asked = min(self.max_asked + count, MAX_ASKED + MAX_EXTRA_ASKED)

    def send_want(self, want: Want, kind: WantType, priority: int = 1) -> None:
        """Queue a want for sending. If the peer's list is full, try to make room first."""
        extra_asks = self.max_asked - MAX_ASKED
        if len(self.listed) >= MAX_LISTED + extra_asks and want not in self.listed:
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
        """If the list is full, cancel a want for a block the peer lacks. False if none can go."""
        if len(self.listed) < MAX_LISTED:
            return True
        for want in self.listed:
            if self in want.dont_have:
                self.cancel(want)
                return True
        return False

    def take_unsent(self) -> list[list[WantEntry]]:
        """The queued changes. Each inner list must be sent as a separate message."""
        unsent, self._unsent, self.urgent = self._unsent, [{}], False
        return [[*entries.values()] for entries in unsent if entries]

    def _queue_entry(self, entry: WantEntry) -> None:
        self._unsent[-1][entry.cid.multihash] = entry
        self._changed[self] = None
