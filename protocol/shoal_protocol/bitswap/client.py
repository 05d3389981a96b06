"""The getting half of Bitswap: all of a node's wants, across its fetches and its peers.

Tell it what happens, then call `poll`, and send what the `changed` peers have unsent.

A block's CID is computed from its bytes, so an altered block looks just like a stray: an honest
one that nobody here wants. Strays come after a restart, or when another machine has our peer ID.
So a stray alone is no offence. Sending strays in place of what was asked for is, and so is a flood.
"""

from itertools import islice
from random import Random

from shoal_protocol.bitswap.bucket import TokenBucket
from shoal_protocol.bitswap.message import Kind
from shoal_protocol.bitswap.swarm import Circle, Source, Swarm
from shoal_protocol.bitswap.wantlist import SILENCE_SECONDS, Ask, Peer, PeerName, Want
from shoal_protocol.errors import ProtocolError
from shoal_protocol.formats.cid import Block, Cid

MAX_SOURCES = 16
ROTATION_SECONDS = 4.0
"""How often a full swarm gives an outsider the place of its least useful source."""
MAX_PROBED_PEERS = 128
PROBED_WANTS = 16
MAX_REMEMBERED = 32768
"""Past wants, kept to tell a block that comes late from one that was never asked for."""
MAX_STRAY_BYTES = 64 * 1024 * 1024
"""More than a node has in flight from one peer."""
MIN_STRAY_COST_BYTES = 4096
FORGIVE_SECONDS = 120.0
"""After this long, a peer's strays and its silences no longer count against it."""


class Client:
    def __init__(self, random: Random, download_limit: int | None = None) -> None:
        self.peers: dict[PeerName, Peer] = {}
        self.wants: dict[bytes, Want] = {}
        self.past: dict[bytes, Circle] = {}
        self.swarms: dict[Swarm, None] = {}
        self.changed: dict[Peer, None] = {}
        self.bucket = TokenBucket(download_limit)
        self.stirred: dict[Swarm, None] = {}
        """The swarms that may have something to ask."""
        self._random = random
        self._older_past: dict[bytes, Circle] = {}

    # Fetches

    def open(self, circle: Circle, *, ordered: bool) -> Swarm:
        swarm = Swarm(circle, self._random, ordered=ordered)
        self.swarms[swarm] = circle.swarms[swarm] = None
        return swarm

    def close(self, swarm: Swarm, now: float) -> None:
        for want in list(swarm.wants):
            if len(want.swarms) == 1:
                self._end(want, now)
            else:
                del want.swarms[swarm]
        del self.swarms[swarm], swarm.circle.swarms[swarm]
        self.stirred.pop(swarm, None)

    def want(self, swarm: Swarm, cid: Cid, size: int | None) -> None:
        want = self.wants.get(cid.multihash)
        if want is None:
            want = self.wants[cid.multihash] = Want(cid, size)
        if swarm not in want.swarms:
            swarm.add(want)
            self.stirred[swarm] = None

    def found_elsewhere(self, cid: Cid, now: float) -> list[Swarm]:
        """Stop wanting a block. Returns the swarms that did."""
        want = self.wants.get(cid.multihash)
        return self._end(want, now) if want else []

    def introduce(self, circle: Circle, name: PeerName, *, complete: bool = True) -> None:
        if name not in circle.peers:
            circle.add(name, complete=complete)
            for swarm in circle.swarms:
                swarm.needs_recruits = True
                self.stirred[swarm] = None

    def search(self, circle: Circle) -> None:
        """Ask around again: peers lose wants, and gain blocks without saying so."""
        for swarm in circle.swarms:
            if swarm.is_starved:
                for source in swarm.sources.values():
                    for want in swarm.wants:
                        source.peer.cancel(want)
                        want.lackers.pop(source.peer, None)
                    source.unqueried.clear()
                    source.unqueried += swarm.wants
            if swarm.is_starved or len(swarm.sources) < MAX_SOURCES:
                self._probe(swarm, list(self.peers.values()))
            self.stirred[swarm] = None

    # Peers

    def add_peer(self, name: PeerName) -> Peer:
        peer = self.peers[name] = Peer(name, self.changed)
        for swarm in self.swarms:
            if name in swarm.circle.peers:
                swarm.needs_recruits = True
                self.stirred[swarm] = None
            elif swarm.is_starved:
                self._probe(swarm, [peer])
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
        for swarm in self.swarms:
            if swarm.sources.pop(peer, None):
                swarm.needs_recruits = swarm.needs_probe = True
                self.stirred[swarm] = None
        self.changed.pop(peer, None)

    def disown(self, name: PeerName) -> None:
        """Once the peer is removed, it is no source again until it is introduced anew."""
        for swarm in self.swarms:
            if swarm.circle.peers.pop(name, None) is not None:
                swarm.circle.offender = name

    def on_want(self, peer: Peer, cid: Cid) -> None:
        """Whoever wants what we want will soon have blocks to trade."""
        if want := self.wants.get(cid.multihash):
            for swarm in want.swarms:
                self.introduce(swarm.circle, peer.name, complete=False)

    def on_have(self, peer: Peer, cid: Cid, now: float) -> None:
        want = self.wants.get(cid.multihash)
        if want is None or peer in want.havers:
            return
        if now < peer.doubted_until and not any(swarm.is_starved for swarm in want.swarms):
            return
        want.havers[peer] = None
        want.lackers.pop(peer, None)
        if not want.ask or want.ask.source.peer is not peer:
            peer.unlist(want)
        for swarm in want.swarms:
            if peer in swarm.sources:
                if swarm.is_queued_at_seed(want):
                    self._withdraw(want, now, late=False)
                swarm.offer(peer, want)
            else:
                self.introduce(swarm.circle, peer.name)
                if len(swarm.sources) >= MAX_SOURCES and swarm.is_starved:
                    self._dismiss_idlest(swarm)
                if len(swarm.sources) < MAX_SOURCES:
                    swarm.admit(peer)
            self.stirred[swarm] = None

    def on_dont_have(self, peer: Peer, cid: Cid, now: float) -> None:
        want = self.wants.get(cid.multihash)
        if want is None or peer not in want.listed:
            return
        claimed = peer in want.havers
        want.lackers[peer] = None
        want.havers.pop(peer, None)
        for swarm in want.swarms:
            swarm.demote(peer)
            self.stirred[swarm] = None
        if want.ask and want.ask.source.peer is peer:
            self._reopen(want, now)
            # Left as a want-block, it would bring a second copy if the peer got the block.
            peer.cancel(want)
            if not claimed:  # Or it would claim it again at once, and so on without end.
                peer.tell(want, Kind.HAVE)

    def on_block(self, peer: Peer, block: Block, now: float) -> list[Swarm]:
        """Returns the swarms that wanted it, if any. Raises ProtocolError for a flood of strays."""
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
            peer.pipe.on_block(size, ask.delivered_before, now - ask.at)
            peer.patience = SILENCE_SECONDS
            ask.source.gain += size
            for swarm in want.swarms:
                swarm.on_block(size, now - ask.at)
        peer.unlist(want)
        for swarm in want.swarms:
            self.introduce(swarm.circle, peer.name)
            swarm.circle.thank(peer.name)
        return self._end(want, now)

    def once_wanted(self, cid: Cid) -> Circle | None:
        return self.past.get(cid.multihash) or self._older_past.get(cid.multihash)

    # Time

    def poll(self, now: float) -> None:
        """Ask for all that can be asked for now. Swarms that the rate limit holds stay stirred."""
        stirred, self.stirred = self.stirred, {}
        spender = None
        for swarm in stirred:
            if now >= self.bucket.ready_at:
                spender = swarm
            if swarm.wants:
                self._pump(swarm, now)
        if spender in self.stirred:  # It goes to the back of the queue.
            self.stirred[spender] = self.stirred.pop(spender)

    def on_tick(self, now: float) -> list[Peer]:
        """Call a few times a second while blocks are wanted. Returns peers that fell silent."""
        silent: dict[Peer, None] = {}
        for swarm in self.swarms:
            for want in list(swarm.asks):
                assert want.ask
                peer = want.ask.source.peer
                if now - want.ask.at < SILENCE_SECONDS:
                    break
                if now - max(want.ask.at, peer.heard_at) > peer.patience:
                    silent[peer] = None
                    self._withdraw(want, now)
            if now >= swarm.rotate_at:
                self._rotate(swarm, now)
            self.stirred[swarm] = None
        for peer in silent:
            # A peer that has sent true blocks is asked once more: ours may have gone astray too.
            gets_another_try = peer.pipe.delivered > 0 and peer.patience == SILENCE_SECONDS
            peer.has_offended = peer.sent_stray and not gets_another_try
            peer.patience *= 2
            peer.silent_at = now
        return list(silent)

    def on_suspension(self, seconds: float, now: float) -> None:
        """This process did not run for that long, which must not make its peers look slow."""
        for want in self.wants.values():
            if want.ask:
                want.ask = want.ask._replace(at=min(now, want.ask.at + seconds))
        for peer in self.peers.values():
            peer.heard_at = min(now, peer.heard_at + seconds)

    def _on_stray(self, peer: Peer, size: int, now: float) -> None:
        if now - peer.stray_at > FORGIVE_SECONDS:
            peer.stray_bytes = 0
        peer.stray_at = now
        peer.stray_bytes += max(size, MIN_STRAY_COST_BYTES)
        if peer.stray_bytes > MAX_STRAY_BYTES:
            raise ProtocolError("it keeps sending blocks that were never asked for")
        if peer.askers:
            peer.sent_stray = True
            if not peer.pipe.delivered:
                for swarm in self.swarms:
                    self._pass_over(swarm, peer, now)

    def _pass_over(self, swarm: Swarm, peer: Peer, now: float) -> None:
        """Turn to other holders, if there are any, rather than wait to learn whether it lied."""
        asked = [want for want in swarm.asks if want.ask and want.ask.source.peer is peer]
        others = [source for source in swarm.sources.values() if source.peer is not peer]
        replaceable = all(any(other.holds(want) for other in others) for want in asked)
        if asked and replaceable and peer in swarm.sources:
            for want in asked:
                self._withdraw(want, now, late=False)
            swarm.demote(peer)
            self._dismiss(swarm, peer)
            peer.doubted_until = now + FORGIVE_SECONDS

    def _pump(self, swarm: Swarm, now: float) -> None:
        if swarm.needs_recruits:
            self._recruit(swarm)
        takers = [source for source in swarm.sources.values() if source.is_due]
        takers.sort(key=lambda source: -source.peer.pipe.rate)
        while takers:
            takers = [source for source in takers if self._fill(swarm, source, now)]
        for source in swarm.sources.values():
            if source.unqueried:
                swarm.query(source)
        if now < self.bucket.ready_at and swarm.sources:
            self.stirred[swarm] = None
        if swarm.needs_probe and swarm.is_starved:
            swarm.needs_probe = False
            self._probe(swarm, list(self.peers.values()))

    def _fill(self, swarm: Swarm, source: Source, now: float) -> bool:
        """Ask `source` for one more block, if there is room and a block to ask for."""
        if not source.has_room or now < self.bucket.ready_at:
            return False
        want = swarm.next_for(source) if swarm.asked_bytes < swarm.room else None
        if want is None:
            if (want := swarm.late_for(source, now)) is None:
                return False
            self._withdraw(want, now)
        peer, size = source.peer, swarm.size_of(want)
        if not peer.askers:
            peer.sent_stray = False
            if now - peer.silent_at > FORGIVE_SECONDS:
                peer.patience = SILENCE_SECONDS
        want.ask = Ask(source, now, size, peer.pipe.delivered)
        peer.askers += not source.asked
        source.asked += 1
        source.asked_bytes += size
        for each in want.swarms:
            each.asks[want] = None
            each.asked_bytes += size
        self.bucket.spend(size, now)
        peer.tell(want, Kind.BLOCK, swarm.priority_of(want))
        return True

    def _settle(self, want: Want, now: float) -> None:
        """Take the want out of flight."""
        if ask := want.ask:
            want.ask = None
            ask.source.asked -= 1
            ask.source.asked_bytes -= ask.size
            ask.source.peer.askers -= not ask.source.asked
            for swarm in want.swarms:
                del swarm.asks[want]
                swarm.asked_bytes -= ask.size
                self.stirred[swarm] = None
            self.bucket.spend(-ask.size, now)

    def _reopen(self, want: Want, now: float) -> None:
        self._settle(want, now)
        for swarm in want.swarms:
            swarm.reopen(want)

    def _withdraw(self, want: Want, now: float, *, late: bool = True) -> None:
        assert want.ask
        source = want.ask.source
        if late:
            source.peer.pipe.on_late(source.asked_bytes, now - want.ask.at)
        source.peer.cancel(want)
        self._reopen(want, now)

    def _end(self, want: Want, now: float) -> list[Swarm]:
        self._settle(want, now)
        for peer in list(want.listed):
            peer.cancel(want)
        swarms = list(want.swarms)
        for swarm in swarms:
            del swarm.wants[want]
        del self.wants[want.cid.multihash]
        self.past[want.cid.multihash] = swarms[0].circle
        if len(self.past) >= MAX_REMEMBERED:
            self._older_past, self.past = self.past, {}
        return swarms

    def _probe(self, swarm: Swarm, peers: list[Peer]) -> None:
        """Ask outsiders about a few blocks: the first ones, and some by chance."""
        outsiders = [peer for peer in peers if peer not in swarm.sources]
        if not outsiders or not swarm.wants:
            return
        if len(outsiders) > MAX_PROBED_PEERS:
            # Those not yet asked go first, so a few rounds reach every peer.
            self._random.shuffle(outsiders)
            outsiders.sort(key=next(iter(swarm.wants)).listed.__contains__)
            del outsiders[MAX_PROBED_PEERS:]
        wants = list(islice(swarm.wants, PROBED_WANTS + 1))
        if len(wants) > PROBED_WANTS:
            wants[2:] = self._random.sample(list(swarm.wants), PROBED_WANTS - 2)
        for peer in outsiders:
            for want in wants:
                asked = want.ask and want.ask.source.peer is peer
                if peer not in want.havers and not asked and peer.make_room():
                    peer.tell(want, Kind.HAVE)

    def _recruit(self, swarm: Swarm) -> None:
        swarm.needs_recruits = False
        if (places := MAX_SOURCES - len(swarm.sources)) > 0:
            outsiders = self._outsiders(swarm)
            self._random.shuffle(outsiders)
            outsiders.sort(key=lambda it: (not swarm.circle.peers[it.name], not it.pipe.delivered))
            for peer in outsiders[:places]:
                swarm.admit(peer)

    def _rotate(self, swarm: Swarm, now: float) -> None:
        first, swarm.rotate_at = not swarm.rotate_at, now + ROTATION_SECONDS
        swarm.tidy()
        outsiders = self._outsiders(swarm)
        if not first and swarm.is_silent_since(now - ROTATION_SECONDS):
            self._replace_silent(swarm, outsiders)
        elif outsiders and not first and self._dismiss_idlest(swarm):
            swarm.admit(self._random.choice(outsiders))
        for source in swarm.sources.values():
            source.gain /= 2

    def _replace_silent(self, swarm: Swarm, outsiders: list[Peer]) -> None:
        """Each missed block lowers a peer's rate, so this brings in those not yet asked."""
        idle = [peer for peer, source in swarm.sources.items() if not source.asked]
        idle.sort(key=lambda peer: (swarm.sources[peer].complete, peer.pipe.rate))
        outsiders.sort(key=lambda peer: (swarm.circle.peers[peer.name], peer.pipe.rate))
        for leaving, coming in zip(idle, reversed(outsiders), strict=False):
            if not swarm.sources[leaving].complete or leaving.pipe.rate < coming.pipe.rate:
                self._dismiss(swarm, leaving)
                swarm.admit(coming)

    def _outsiders(self, swarm: Swarm) -> list[Peer]:
        known = (self.peers.get(name) for name in swarm.circle.peers)
        return [peer for peer in known if peer and peer not in swarm.sources]

    def _dismiss_idlest(self, swarm: Swarm) -> bool:
        idle = [source for source in swarm.sources.values() if not source.asked]
        if not idle:
            return False
        self._dismiss(swarm, min(idle, key=lambda source: (source.complete, source.gain)).peer)
        return True

    def _dismiss(self, swarm: Swarm, peer: Peer) -> None:
        del swarm.sources[peer]
        for want in swarm.wants:
            if len(want.swarms) == 1:
                peer.cancel(want)
                want.havers.pop(peer, None)
