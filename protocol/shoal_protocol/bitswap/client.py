"""The getting half of Bitswap: all of a node's wants, across its fetches and its peers.

Tell it what happens, then call `poll`, and send what the `changed` peers have unsent.

A block's CID is computed from its bytes, so an altered block looks just like a stray: an honest
one that nobody here wants. Strays come after a restart, or when another machine has our peer ID.
So a stray alone is no offence. Sending strays in place of what was asked for is, and so is a flood.
"""

from itertools import islice
from random import Random

from shoal_protocol.bitswap.message import WantType
from shoal_protocol.bitswap.scheduler import PeerSet, Scheduler, Source
from shoal_protocol.bitswap.token_bucket import TokenBucket
from shoal_protocol.bitswap.wantlist import SILENCE_SECONDS, Ask, PeerName, RemotePeer, Want
from shoal_protocol.errors import ProtocolError
from shoal_protocol.formats.cid import Block, Cid

MAX_SOURCES = 16
ROTATION_SECONDS = 4.0
"""How often a full scheduler gives an outsider the place of its least useful source."""
MAX_PROBED_PEERS = 128
PROBED_WANTS = 16
MAX_REMEMBERED = 32768
"""Past wants, kept to tell a block that comes late from one that was never asked for."""
MAX_STRAY_BYTES = 64 * 1024 * 1024
"""More than a node has in flight from one peer."""
MIN_STRAY_COST_BYTES = 4096
FORGIVE_SECONDS = 120.0
"""After this long, a peer's strays and its silences no longer count against it."""


class BitswapClient:
    def __init__(self, random: Random, download_limit: int | None = None) -> None:
        self.peers: dict[PeerName, RemotePeer] = {}
        self.wants: dict[bytes, Want] = {}
        self._ended: dict[bytes, PeerSet] = {}
        self.schedulers: dict[Scheduler, None] = {}
        self.changed: dict[RemotePeer, None] = {}
        self.bucket = TokenBucket(download_limit)
        self.to_poll: dict[Scheduler, None] = {}
        """The schedulers that may have something to ask."""
        self._random = random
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

    def found_elsewhere(self, cid: Cid, now: float) -> list[Scheduler]:
        """Stop wanting a block. Returns the schedulers that did."""
        want = self.wants.get(cid.multihash)
        return self._end(want, now) if want else []

    def introduce(self, peer_set: PeerSet, name: PeerName, *, complete: bool = True) -> None:
        if name not in peer_set.peers:
            peer_set.add(name, complete=complete)
            for scheduler in peer_set.schedulers:
                scheduler.needs_sources = True
                self.to_poll[scheduler] = None

    def search(self, peer_set: PeerSet) -> None:
        """Ask around again: peers lose wants, and gain blocks without saying so."""
        for scheduler in peer_set.schedulers:
            if scheduler.is_starved:
                for source in scheduler.sources.values():
                    for want in scheduler.wants:
                        source.peer.cancel(want)
                        want.lackers.pop(source.peer, None)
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
            if want.ask and want.ask.source.peer is peer:
                self._reopen(want, now)
        for want in self.wants.values():
            want.havers.pop(peer, None)
            want.lackers.pop(peer, None)
        for scheduler in self.schedulers:
            if scheduler.sources.pop(peer, None):
                scheduler.needs_sources = scheduler.needs_probe = True
                self.to_poll[scheduler] = None
        self.changed.pop(peer, None)

    def exclude(self, name: PeerName) -> None:
        """Once the peer is removed, it is no source again until it is introduced anew."""
        for scheduler in self.schedulers:
            if scheduler.peer_set.peers.pop(name, None) is not None:
                scheduler.peer_set.offender = name

    def on_want(self, peer: RemotePeer, cid: Cid) -> None:
        """Whoever wants what we want will soon have blocks to trade."""
        if want := self.wants.get(cid.multihash):
            for scheduler in want.schedulers:
                self.introduce(scheduler.peer_set, peer.name, complete=False)

    def on_have(self, peer: RemotePeer, cid: Cid, now: float) -> None:
        want = self.wants.get(cid.multihash)
        if want is None or peer in want.havers:
            return
        if now < peer.doubted_until and not any(
            scheduler.is_starved for scheduler in want.schedulers
        ):
            return
        want.havers[peer] = None
        want.lackers.pop(peer, None)
        if not want.ask or want.ask.source.peer is not peer:
            peer.unlist(want)
        for scheduler in want.schedulers:
            if peer in scheduler.sources:
                if scheduler.is_queued_at_seed(want):
                    self._withdraw(want, now, late=False)
                scheduler.offer(peer, want)
            else:
                self.introduce(scheduler.peer_set, peer.name)
                if len(scheduler.sources) >= MAX_SOURCES and scheduler.is_starved:
                    self._drop_idle_source(scheduler)
                if len(scheduler.sources) < MAX_SOURCES:
                    scheduler.add_source(peer)
            self.to_poll[scheduler] = None

    def on_dont_have(self, peer: RemotePeer, cid: Cid, now: float) -> None:
        want = self.wants.get(cid.multihash)
        if want is None or peer not in want.listed:
            return
        claimed = peer in want.havers
        want.lackers[peer] = None
        want.havers.pop(peer, None)
        for scheduler in want.schedulers:
            scheduler.mark_partial(peer)
            self.to_poll[scheduler] = None
        if want.ask and want.ask.source.peer is peer:
            self._reopen(want, now)
            # Left as a want-block, it would bring a second copy if the peer got the block.
            peer.cancel(want)
            if not claimed:  # Or it would claim it again at once, and so on without end.
                peer.send_want(want, WantType.HAVE)

    def on_block(self, peer: RemotePeer, block: Block, now: float) -> list[Scheduler]:
        """Returns the schedulers that wanted it. Raises ProtocolError for a flood of strays."""
        size = len(block.data)
        want = self.wants.get(block.cid.multihash)
        if want is None and self.once_wanted(block.cid) is None:
            self._on_stray(peer, size, now)
            return []
        self.bucket.spend(size, now)
        peer.doubted_until = 0.0
        if want is None:
            return []
        peer.sent_stray, peer.stray_bytes = False, 0
        if (ask := want.ask) and ask.source.peer is peer:
            peer.bandwidth.on_block(size, ask.delivered_before, now - ask.at)
            peer.silence_timeout = SILENCE_SECONDS
            ask.source.recent_bytes += size
            for scheduler in want.schedulers:
                scheduler.on_block(size, now - ask.at)
        peer.unlist(want)
        for scheduler in want.schedulers:
            self.introduce(scheduler.peer_set, peer.name)
            scheduler.peer_set.add_supplier(peer.name)
        return self._end(want, now)

    def once_wanted(self, cid: Cid) -> PeerSet | None:
        return self._ended.get(cid.multihash) or self._older_ended.get(cid.multihash)

    # Time

    def poll(self, now: float) -> None:
        """Ask for all that can be asked for now. Swarms that the rate limit holds stay to_poll."""
        to_poll, self.to_poll = self.to_poll, {}
        spender = None
        for scheduler in to_poll:
            if now >= self.bucket.ready_at:
                spender = scheduler
            if scheduler.wants:
                self._send_wants(scheduler, now)
        if spender in self.to_poll:  # It goes to the back of the queue.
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
            if now >= scheduler.rotate_at:
                self._rotate(scheduler, now)
            self.to_poll[scheduler] = None
        for peer in silent:
            # A peer that has sent true blocks is asked once more: ours may have gone astray too.
            gets_another_try = (
                peer.bandwidth.delivered > 0 and peer.silence_timeout == SILENCE_SECONDS
            )
            peer.has_offended = peer.sent_stray and not gets_another_try
            peer.silence_timeout *= 2
            peer.silent_at = now
        return list(silent)

    def on_suspension(self, seconds: float, now: float) -> None:
        """This process did not run for that long, which must not make its peers look slow."""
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
        if peer.askers:
            peer.sent_stray = True
            if not peer.bandwidth.delivered:
                for scheduler in self.schedulers:
                    self._avoid_suspect(scheduler, peer, now)

    def _avoid_suspect(self, scheduler: Scheduler, peer: RemotePeer, now: float) -> None:
        """Turn to other holders, if there are any, rather than wait to learn whether it lied."""
        asked = [want for want in scheduler.asks if want.ask and want.ask.source.peer is peer]
        others = [source for source in scheduler.sources.values() if source.peer is not peer]
        replaceable = all(any(other.holds(want) for other in others) for want in asked)
        if asked and replaceable and peer in scheduler.sources:
            for want in asked:
                self._withdraw(want, now, late=False)
            scheduler.mark_partial(peer)
            self._drop_source(scheduler, peer)
            peer.doubted_until = now + FORGIVE_SECONDS

    def _send_wants(self, scheduler: Scheduler, now: float) -> None:
        if scheduler.needs_sources:
            self._fill_source_slots(scheduler)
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
        want = scheduler.next_for(source) if scheduler.asked_bytes < scheduler.room else None
        if want is None:
            if (want := scheduler.late_for(source, now)) is None:
                return False
            self._withdraw(want, now)
        peer, size = source.peer, scheduler.size_of(want)
        if not peer.askers:
            peer.sent_stray = False
            if now - peer.silent_at > FORGIVE_SECONDS:
                peer.silence_timeout = SILENCE_SECONDS
        want.ask = Ask(source, now, size, peer.bandwidth.delivered)
        peer.askers += not source.asked
        source.asked += 1
        source.asked_bytes += size
        for each in want.schedulers:
            each.asks[want] = None
            each.asked_bytes += size
        self.bucket.spend(size, now)
        peer.send_want(want, WantType.BLOCK, scheduler.priority_of(want))
        return True

    def _clear_ask(self, want: Want, now: float) -> None:
        """Take the want out of flight."""
        if ask := want.ask:
            want.ask = None
            ask.source.asked -= 1
            ask.source.asked_bytes -= ask.size
            ask.source.peer.askers -= not ask.source.asked
            for scheduler in want.schedulers:
                del scheduler.asks[want]
                scheduler.asked_bytes -= ask.size
                self.to_poll[scheduler] = None
            self.bucket.spend(-ask.size, now)

    def _reopen(self, want: Want, now: float) -> None:
        self._clear_ask(want, now)
        for scheduler in want.schedulers:
            scheduler.reopen(want)

    def _withdraw(self, want: Want, now: float, *, late: bool = True) -> None:
        assert want.ask
        source = want.ask.source
        if late:
            source.peer.bandwidth.on_late(source.asked_bytes, now - want.ask.at)
        source.peer.cancel(want)
        self._reopen(want, now)

    def _end(self, want: Want, now: float) -> list[Scheduler]:
        self._clear_ask(want, now)
        for peer in list(want.listed):
            peer.cancel(want)
        schedulers = list(want.schedulers)
        for scheduler in schedulers:
            del scheduler.wants[want]
        del self.wants[want.cid.multihash]
        self._ended[want.cid.multihash] = schedulers[0].peer_set
        if len(self._ended) >= MAX_REMEMBERED:
            self._older_ended, self._ended = self._ended, {}
        return schedulers

    def _probe(self, scheduler: Scheduler, peers: list[RemotePeer]) -> None:
        """Ask outsiders about a few blocks: the first ones, and some by chance."""
        outsiders = [peer for peer in peers if peer not in scheduler.sources]
        if not outsiders or not scheduler.wants:
            return
        if len(outsiders) > MAX_PROBED_PEERS:
            # Those not yet asked go first, so a few rounds reach every peer.
            self._random.shuffle(outsiders)
            outsiders.sort(key=next(iter(scheduler.wants)).listed.__contains__)
            del outsiders[MAX_PROBED_PEERS:]
        wants = list(islice(scheduler.wants, PROBED_WANTS + 1))
        if len(wants) > PROBED_WANTS:
            wants[2:] = self._random.sample(list(scheduler.wants), PROBED_WANTS - 2)
        for peer in outsiders:
            for want in wants:
                asked = want.ask and want.ask.source.peer is peer
                if peer not in want.havers and not asked and peer.make_room():
                    peer.send_want(want, WantType.HAVE)

    def _fill_source_slots(self, scheduler: Scheduler) -> None:
        scheduler.needs_sources = False
        if (places := MAX_SOURCES - len(scheduler.sources)) > 0:
            outsiders = self._outsiders(scheduler)
            self._random.shuffle(outsiders)
            outsiders.sort(
                key=lambda it: (not scheduler.peer_set.peers[it.name], not it.bandwidth.delivered)
            )
            for peer in outsiders[:places]:
                scheduler.add_source(peer)

    def _rotate(self, scheduler: Scheduler, now: float) -> None:
        first, scheduler.rotate_at = not scheduler.rotate_at, now + ROTATION_SECONDS
        scheduler.drop_stale()
        outsiders = self._outsiders(scheduler)
        if not first and scheduler.is_silent_since(now - ROTATION_SECONDS):
            self._replace_silent(scheduler, outsiders)
        elif outsiders and not first and self._drop_idle_source(scheduler):
            scheduler.add_source(self._random.choice(outsiders))
        for source in scheduler.sources.values():
            source.recent_bytes /= 2

    def _replace_silent(self, scheduler: Scheduler, outsiders: list[RemotePeer]) -> None:
        """Each missed block lowers a peer's rate, so this brings in those not yet asked."""
        idle = [peer for peer, source in scheduler.sources.items() if not source.asked]
        idle.sort(key=lambda peer: (scheduler.sources[peer].complete, peer.bandwidth.rate))
        outsiders.sort(key=lambda peer: (scheduler.peer_set.peers[peer.name], peer.bandwidth.rate))
        for leaving, coming in zip(idle, reversed(outsiders), strict=False):
            if (
                not scheduler.sources[leaving].complete
                or leaving.bandwidth.rate < coming.bandwidth.rate
            ):
                self._drop_source(scheduler, leaving)
                scheduler.add_source(coming)

    def _outsiders(self, scheduler: Scheduler) -> list[RemotePeer]:
        known = (self.peers.get(name) for name in scheduler.peer_set.peers)
        return [peer for peer in known if peer and peer not in scheduler.sources]

    def _drop_idle_source(self, scheduler: Scheduler) -> bool:
        idle = [source for source in scheduler.sources.values() if not source.asked]
        if not idle:
            return False
        self._drop_source(
            scheduler, min(idle, key=lambda source: (source.complete, source.recent_bytes)).peer
        )
        return True

    def _drop_source(self, scheduler: Scheduler, peer: RemotePeer) -> None:
        del scheduler.sources[peer]
        for want in scheduler.wants:
            if len(want.schedulers) == 1:
                peer.cancel(want)
                want.havers.pop(peer, None)
