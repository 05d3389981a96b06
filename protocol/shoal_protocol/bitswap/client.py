"""The getting half of Bitswap: all of a node's wants, across its fetches and its peers.

This module does no I/O. Its driver, `shoal._exchange`, reports what happens (`want`, `on_blocks`,
`on_tick`, ...), calls `poll`, and sends `take_unsent()` to each peer in `changed`.

Terms
-----

fetch       One operation's request for many blocks. An *ordered* fetch, such as a stream, needs
            them in order. Any other takes them as they come.
want        A block that we need. Fetches that need the same block share one want.
want-have   The message "do you have this block?". The answer is "have" or "dont-have". A peer
            that lacks the block keeps the want on its list, and says "have" when it gets it.
want-block  The message "send this block". The answer is the block or "dont-have".
cancel      The message "take this want off your list".
ask         A want-block that is in flight: sent to one peer, and not yet answered or cancelled.
scheduler   The wants and sources of one fetch. It chooses which block to ask of which source.
peer set    The peers that may hold some content: providers that the driver found, peers that
            said "have" or sent a block, and peers that want the same blocks as we do.
source      A connected peer from the peer set that a scheduler uses now. A *complete* source is
            presumed to hold every block; a *partial* one only those that it says it has.
            A provider, or a peer that first appears by saying "have", starts as complete, and
            becomes partial at its first "dont-have". A peer that first appears by wanting one of
            our blocks starts as partial.
rotation    Now and then, a peer from the peer set replaces the least useful source: `sources.py`.
late        Said of an ask that has taken over four times the usual latency. A source is *busy* if
            its backlog would make an ask late.
outsider    A connected peer that is not one of the scheduler's sources.
window      The bytes that may be in flight from one peer. It follows the peer's measured speed.
starved     Said of a scheduler that has no ask in flight and no complete source.
probe       Want-haves for a few blocks, sent to outsiders to find new sources.
stray       A block that we do not want, and do not remember wanting.

The life of a want
------------------

                          poll
      want()  +------+ ---------> +-------+
     -------> | OPEN |            | ASKED |     OPEN:  in `wants`, and `want.ask` is None
              +------+ <--------- +-------+     ASKED: in `wants`, and `want.ask` is set
                 |     ask given up   |         ENDED: no longer in `wants`
                 +-----> ENDED <------+

Step           Cause                                       What is sent
-------------  ------------------------------------------  ------------------------------------
new -> OPEN    A fetch calls `want`.                       At the next poll, a want-have to each
                                                           partial source, and a probe if the
                                                           scheduler is starved.

OPEN -> ASKED  `poll` finds a source that holds the block  A want-block to that source.
               and has room in its window. The fetch's
               memory and the download limit must allow
               it too. Rarer blocks go first, or earlier
               ones in an ordered fetch.

ASKED -> OPEN  - The source says "dont-have".              A cancel, so that it sends no copy
                                                           later. Then a want-have, unless it had
                                                           said "have": a liar would say it again.
               - The ask is late, and another source       A cancel, and at once a want-block
                 would be much quicker.                    to the other source.
               - The source has sent no block data for     A cancel. The same source may be
                 10 s. That doubles with each silence,     asked again.
                 until it delivers a block.
               - The ask waits at a busy complete source,  A cancel. (Not for an ordered fetch,
                 and a source says "have".                 such as a stream: it keeps its ask.)
               - A source that has never delivered sends   A cancel. The peer also stops being
                 a stray, and others can replace it.       a source.
               - The source disconnects.                   Nothing.

any -> ENDED   - The block arrives, from any peer.         A cancel to every other peer that
                                                           has the want on its list.
               - The block turns up in the local store,    A cancel to every peer that has the
                 or the last fetch that wants it closes.   want on its list.

A want never times out here: the driver decides when a fetch has waited too long. While it waits,
the driver calls `search` now and then to repeat the want-haves and probes. An ended want is
remembered for a while, so a block that comes after its cancel is a harmless duplicate, not a stray.

Strays
------

We compute a block's CID from its bytes, so an altered block looks just like a stray. Honest peers
send strays too: after we restart, or when another machine has our peer ID. So a stray alone is no
offence. The driver drops a peer for strays in two cases: it floods us with them (`on_blocks`
raises), or it sends nothing else in place of what we asked for until its timeout passes
(`has_offended`). A source that was replaced because of a stray is also doubted: for
FORGIVE_SECONDS, its "have" counts only while a scheduler is starved.

Invariants
----------

- There is one want for each multihash, and it has at most one ask. So an honest peer sends a
  duplicate only if a cancel came too late, or if it answers a want-have with a small block.
- A want in `wants` belongs to at least one scheduler. Its ask counts in the `asks` and
  `asked_bytes` of all its schedulers, and against the one source that was asked.
- `want.listed` and `peer.listed` mirror each other. They record the wants that a peer has on its
  list, so we know who needs a cancel.
"""

from collections.abc import Sequence
from itertools import islice
from random import Random

from shoal_protocol import ProtocolError
from shoal_protocol.bitswap.message import WantType
from shoal_protocol.bitswap.scheduler import PeerSet, Scheduler, Source
from shoal_protocol.bitswap.sources import MAX_SOURCES, SourceSelector
from shoal_protocol.bitswap.token_bucket import TokenBucket
from shoal_protocol.bitswap.wantlist import SILENCE_SECONDS, Ask, PeerName, RemotePeer, Want
from shoal_protocol.formats import Block, Cid

MAX_PROBED_PEERS = 128
PROBED_WANTS = 16
MAX_REMEMBERED = 32768
"""How many ended wants to keep, to tell a block that comes late from a stray."""
MAX_STRAY_BYTES = 64 * 1024 * 1024
"""More strays than this in a row are a flood. A node never has this much in flight from a peer."""
MIN_STRAY_COST_BYTES = 4096
FORGIVE_SECONDS = 120.0
"""After this long, a peer's strays and its silences no longer count against it."""


class BitswapClient:
    def __init__(self, random: Random, download_limit: int | None = None) -> None:
        self.peers: dict[PeerName, RemotePeer] = {}
        self.wants: dict[bytes, Want] = {}
        self.schedulers: dict[Scheduler, None] = {}
        self.changed: dict[RemotePeer, None] = {}
        """The peers that have wants or cancels waiting to be sent."""
        self.bucket = TokenBucket(download_limit)
        self.to_poll: dict[Scheduler, None] = {}
        """The schedulers that may have something to ask."""
        self._random = random
        self._sources = SourceSelector(self.peers, random)
        # Ended wants, in two generations. When the newer one is full, the older one is dropped.
        self._ended: dict[bytes, PeerSet] = {}
        self._older_ended: dict[bytes, PeerSet] = {}

    # Fetches

    def open(self, peer_set: PeerSet, *, ordered: bool) -> Scheduler:
        scheduler = Scheduler(peer_set, self._random, ordered=ordered)
        self.schedulers[scheduler] = peer_set.schedulers[scheduler] = None
        return scheduler

    def close(self, scheduler: Scheduler, now: float) -> None:
        for want in list(scheduler.wants):
            if len(want.schedulers) == 1:
                self._end(want, now)
            else:
                del want.schedulers[scheduler]
        del self.schedulers[scheduler], scheduler.peer_set.schedulers[scheduler]
        self.to_poll.pop(scheduler, None)

    def want(self, scheduler: Scheduler, cid: Cid, size: int | None) -> None:
        want = self.wants.get(cid.multihash)
        if want is None:
            want = self.wants[cid.multihash] = Want(cid, size)
        if scheduler not in want.schedulers:
            scheduler.add(want)
            self.to_poll[scheduler] = None

    def limit_asks(self, scheduler: Scheduler, size: int) -> bool:
        """Set how many bytes it may have in flight. True if that lets it ask for more: `poll`."""
        was_full = scheduler.asked_bytes >= scheduler.max_asked_bytes
        unblocked = was_full and size > scheduler.max_asked_bytes
        scheduler.max_asked_bytes = size
        if unblocked:
            self.to_poll[scheduler] = None
        return unblocked

    def found_elsewhere(self, cid: Cid, now: float) -> list[Scheduler]:
        """Stop wanting a block. Returns the schedulers that wanted it."""
        want = self.wants.get(cid.multihash)
        return self._end(want, now) if want else []

    def introduce(self, peer_set: PeerSet, name: PeerName, *, complete: bool = True) -> None:
        if name not in peer_set.peers:
            peer_set.add(name, complete=complete)
            for scheduler in peer_set.schedulers:
                scheduler.needs_sources = True
                self.to_poll[scheduler] = None

    def search(self, peer_set: PeerSet) -> None:
        """Repeat want-haves and probes: peers forget wants, and get blocks without saying so."""
        for scheduler in peer_set.schedulers:
            if scheduler.is_starved:
                for source in scheduler.sources.values():
                    for want in scheduler.wants:
                        source.peer.cancel(want)
                        want.dont_have.pop(source.peer, None)
                    source.unqueried.clear()
                    source.unqueried += scheduler.wants
            if scheduler.is_starved or len(scheduler.sources) < MAX_SOURCES:
                self._probe(scheduler, list(self.peers.values()))
            self.to_poll[scheduler] = None

    # Peers

    def add_peer(self, name: PeerName) -> RemotePeer:
        peer = self.peers[name] = RemotePeer(name, self.changed)
        for scheduler in self.schedulers:
            if name in scheduler.peer_set.peers:
                scheduler.needs_sources = True
                self.to_poll[scheduler] = None
            elif scheduler.is_starved:
                self._probe(scheduler, [peer])
        return peer

    def remove_peer(self, name: PeerName, now: float) -> None:
        peer = self.peers.pop(name)
        for want in list(peer.listed):
            peer.unlist(want)
            if want.is_asked_of(peer):
                self._reopen(want, now)
        for want in self.wants.values():
            want.have.pop(peer, None)
            want.dont_have.pop(peer, None)
        for scheduler in self.schedulers:
            if scheduler.sources.pop(peer, None):
                scheduler.needs_sources = scheduler.needs_probe = True
                self.to_poll[scheduler] = None
        self.changed.pop(peer, None)

    def exclude(self, name: PeerName) -> None:
        """Take an offender out of the peer sets. Once removed, it must be introduced again."""
        for scheduler in self.schedulers:
            if scheduler.peer_set.peers.pop(name, None) is not None:
                scheduler.peer_set.offender = name

    def on_want(self, peer: RemotePeer, cid: Cid) -> None:
        """A peer that wants the same block as we do will soon have blocks to trade."""
        if want := self.wants.get(cid.multihash):
            for scheduler in want.schedulers:
                self.introduce(scheduler.peer_set, peer.name, complete=False)

    def on_have(self, peer: RemotePeer, cid: Cid, now: float) -> None:
        want = self.wants.get(cid.multihash)
        if want and peer.is_shoal and want.is_asked_of(peer):
            # Its upload limit holds the block back, so it is slow and not silent.
            want.have[peer] = None
            peer.heard_at = peer.heard_at if peer.sent_stray else now
        if want is None or peer in want.have:
            return
        if now < peer.doubted_until and not any(each.is_starved for each in want.schedulers):
            return
        want.have[peer] = None
        want.dont_have.pop(peer, None)
        if not want.is_asked_of(peer):
            peer.unlist(want)
        for scheduler in want.schedulers:
            if peer in scheduler.sources:
                if scheduler.is_queued_at_seed(want):
                    self._withdraw(want, now, late=False)
                scheduler.offer(peer, want)
            else:
                self.introduce(scheduler.peer_set, peer.name)
                self._sources.admit(scheduler, peer, replace=scheduler.is_starved)
            self.to_poll[scheduler] = None

    def on_dont_have(self, peer: RemotePeer, cid: Cid, now: float) -> None:
        want = self.wants.get(cid.multihash)
        if want is None or peer not in want.listed:
            return
        claimed = peer in want.have
        want.dont_have[peer] = None
        want.have.pop(peer, None)
        for scheduler in want.schedulers:
            scheduler.mark_partial(peer)
            self.to_poll[scheduler] = None
        if want.is_asked_of(peer):
            # Cancel, or the peer would keep the want-block and send a second copy later.
            self._withdraw(want, now, late=False)
            # A peer that falsely said "have" would say it again, and we would loop for ever.
            if not claimed:
                peer.send_want(want, WantType.HAVE)

    def on_blocks(
        self, peer: RemotePeer, blocks: Sequence[Block], now: float
    ) -> dict[Scheduler, list[Block]]:
        """Returns the blocks that each scheduler wanted.

        Raises ProtocolError for a flood of strays, and then ends no want.
        """
        for cid, data in blocks:
            if cid.multihash not in self.wants and self.recently_wanted(cid) is None:
                self._on_stray(peer, len(data), now)
        wanted: dict[Scheduler, list[Block]] = {}
        last_ask, answers, answered_bytes, paid_bytes = None, 0, 0, 0
        for block in blocks:
            size = len(block.data)
            if want := self.wants.get(block.cid.multihash):
                if want.ask and want.ask.source.peer is peer:
                    last_ask, answers, answered_bytes = want.ask, answers + 1, answered_bytes + size
                    last_ask.source.score += size
                peer.unlist(want)
                for scheduler in self._end(want, now):
                    wanted.setdefault(scheduler, []).append(block)
            elif peer_set := self.recently_wanted(block.cid):
                peer_set.duplicate_bytes += size
            else:
                continue
            paid_bytes += size
            peer.doubted_until = 0.0
        self.bucket.spend(paid_bytes, now)
        if last_ask:  # Blocks that come together are one sample of the peer's speed.
            peer.bandwidth.on_block(answered_bytes, last_ask.delivered_before, now - last_ask.at)
            peer.on_answers(answers)
        for scheduler in wanted:
            if last_ask:
                scheduler.on_answer(answered_bytes // answers, now - last_ask.at)
            peer.sent_stray, peer.stray_bytes = False, 0
            self.introduce(scheduler.peer_set, peer.name)
            scheduler.peer_set.add_supplier(peer.name)
        return wanted

    def recently_wanted(self, cid: Cid) -> PeerSet | None:
        """The peer set of a want for this block that ended recently, if there was one."""
        return self._ended.get(cid.multihash) or self._older_ended.get(cid.multihash)

    # Time

    def poll(self, now: float) -> None:
        """Make every ask that is possible now.

        A scheduler that the download limit holds back stays in `to_poll`.
        """
        to_poll, self.to_poll = self.to_poll, {}
        spender = None
        for scheduler in to_poll:
            if now >= self.bucket.ready_at:
                spender = scheduler
            if scheduler.wants:
                self._send_wants(scheduler, now)
        # The scheduler that used up the download limit goes last next time, so others get a turn.
        if spender in self.to_poll:
            self.to_poll[spender] = self.to_poll.pop(spender)

    def on_tick(self, now: float) -> list[RemotePeer]:
        """Call a few times a second while blocks are wanted. Returns peers that fell silent."""
        silent: dict[RemotePeer, None] = {}
        for scheduler in self.schedulers:
            for want in list(scheduler.asks):
                assert want.ask
                peer = want.ask.source.peer
                if now - want.ask.at < SILENCE_SECONDS:
                    break
                if now - max(want.ask.at, peer.heard_at) > peer.silence_timeout:
                    silent[peer] = None
                    self._withdraw(want, now)
            self._sources.on_tick(scheduler, now)
            self.to_poll[scheduler] = None
        for peer in silent:
            # A peer that has delivered before gets one more try: the block that we asked for may
            # have gone to another machine with our peer ID.
            gets_another_try = (
                peer.bandwidth.delivered > 0 and peer.silence_timeout == SILENCE_SECONDS
            )
            peer.has_offended = peer.sent_stray and not gets_another_try
            peer.silence_timeout *= 2
            peer.silent_at = now
        return list(silent)

    def on_suspension(self, seconds: float, now: float) -> None:
        """This process was suspended for `seconds`. Do not count that time against its peers."""
        for want in self.wants.values():
            if want.ask:
                want.ask = want.ask._replace(at=min(now, want.ask.at + seconds))
        for peer in self.peers.values():
            peer.heard_at = min(now, peer.heard_at + seconds)

    def _on_stray(self, peer: RemotePeer, size: int, now: float) -> None:
        if now - peer.stray_at > FORGIVE_SECONDS:
            peer.stray_bytes = 0
        peer.stray_at = now
        peer.stray_bytes += max(size, MIN_STRAY_COST_BYTES)
        if peer.stray_bytes > MAX_STRAY_BYTES:
            raise ProtocolError("it keeps sending blocks that were never asked for")
        if peer.active_schedulers:
            peer.sent_stray = True
            if not peer.bandwidth.delivered:
                for scheduler in self.schedulers:
                    self._avoid_suspect(scheduler, peer, now)

    def _avoid_suspect(self, scheduler: Scheduler, peer: RemotePeer, now: float) -> None:
        """The peer sent a stray, and may be lying. If other sources can replace it, use them."""
        asked = [want for want in scheduler.asks if want.is_asked_of(peer)]
        others = [source for source in scheduler.sources.values() if source.peer is not peer]
        replaceable = all(any(other.holds(want) for other in others) for want in asked)
        if asked and replaceable and peer in scheduler.sources:
            for want in asked:
                self._withdraw(want, now, late=False)
            scheduler.mark_partial(peer)
            scheduler.drop_source(peer)
            peer.doubted_until = now + FORGIVE_SECONDS

    def _send_wants(self, scheduler: Scheduler, now: float) -> None:
        if scheduler.needs_sources:
            self._sources.fill(scheduler)
        refilling = [source for source in scheduler.sources.values() if source.needs_refill]
        refilling.sort(key=lambda source: -source.peer.bandwidth.rate)
        while refilling:
            refilling = [source for source in refilling if self._ask_next(scheduler, source, now)]
        for source in scheduler.sources.values():
            if source.unqueried:
                scheduler.query(source)
        if now < self.bucket.ready_at and scheduler.sources:
            self.to_poll[scheduler] = None
        if scheduler.needs_probe and scheduler.is_starved:
            scheduler.needs_probe = False
            self._probe(scheduler, list(self.peers.values()))

    def _ask_next(self, scheduler: Scheduler, source: Source, now: float) -> bool:
        """Ask `source` for one more block, if there is room and a block to ask for."""
        if not source.has_room or now < self.bucket.ready_at:
            return False
        want = (
            scheduler.next_for(source)
            if scheduler.asked_bytes < scheduler.max_asked_bytes
            else None
        )
        if want is None:
            if (want := scheduler.late_for(source, now)) is None:
                return False
            self._withdraw(want, now)
        peer, size = source.peer, scheduler.size_of(want)
        if not peer.active_schedulers:
            peer.sent_stray = False
            if now - peer.silent_at > FORGIVE_SECONDS:
                peer.silence_timeout = SILENCE_SECONDS
        want.ask = Ask(source, now, size, peer.bandwidth.delivered)
        if not source.asked:
            peer.active_schedulers += 1
        source.asked += 1
        source.asked_bytes += size
        for each in want.schedulers:
            each.asks[want] = None
            each.asked_bytes += size
        if self.bucket.limited:
            self.bucket.spend(size, now)
        peer.send_want(want, WantType.BLOCK, scheduler.priority_of(want))
        return True

    def _clear_ask(self, want: Want, now: float) -> None:
        """Forget the want's ask, if it has one, and give back the room that the ask took."""
        if ask := want.ask:
            want.ask = None
            ask.source.asked -= 1
            ask.source.asked_bytes -= ask.size
            if not ask.source.asked:
                ask.source.peer.active_schedulers -= 1
            for scheduler in want.schedulers:
                del scheduler.asks[want]
                scheduler.asked_bytes -= ask.size
                self.to_poll[scheduler] = None
            if self.bucket.limited:
                self.bucket.spend(-ask.size, now)

    def _reopen(self, want: Want, now: float) -> None:
        self._clear_ask(want, now)
        for scheduler in want.schedulers:
            scheduler.reopen(want)

    def _withdraw(self, want: Want, now: float, *, late: bool = True) -> None:
        """Cancel the want's ask and reopen the want. A late ask lowers the peer's measured rate."""
        assert want.ask
        source = want.ask.source
        if late:
            source.peer.bandwidth.on_late(source.asked_bytes, now - want.ask.at)
        source.peer.cancel(want)
        self._reopen(want, now)

    def _end(self, want: Want, now: float) -> list[Scheduler]:
        self._clear_ask(want, now)
        while want.listed:
            next(iter(want.listed)).cancel(want)
        schedulers = list(want.schedulers)
        for scheduler in schedulers:
            del scheduler.wants[want]
        del self.wants[want.cid.multihash]
        self._ended[want.cid.multihash] = schedulers[0].peer_set
        if len(self._ended) >= MAX_REMEMBERED:
            self._older_ended, self._ended = self._ended, {}
        return schedulers

    def _probe(self, scheduler: Scheduler, peers: list[RemotePeer]) -> None:
        """Send outsiders want-haves for a few blocks: the first ones, and some picked at random."""
        outsiders = [peer for peer in peers if peer not in scheduler.sources]
        if not outsiders or not scheduler.wants:
            return
        if len(outsiders) > MAX_PROBED_PEERS:
            # Peers that were not probed yet go first, so a few rounds reach every peer.
            self._random.shuffle(outsiders)
            probed = next(iter(scheduler.wants)).listed
            outsiders.sort(key=lambda peer: peer in probed)
            del outsiders[MAX_PROBED_PEERS:]
        wants = list(islice(scheduler.wants, PROBED_WANTS + 1))
        if len(wants) > PROBED_WANTS:
            wants[2:] = self._random.sample(list(scheduler.wants), PROBED_WANTS - 2)
        for peer in outsiders:
            for want in wants:
                if peer not in want.have and not want.is_asked_of(peer) and peer.make_room():
                    peer.send_want(want, WantType.HAVE)
