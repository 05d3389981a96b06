"""A large private swarm that keeps removing machines, each of which tries to get back in."""

import asyncio
from collections import defaultdict
from contextlib import suppress
from functools import partial

from shoal._net import Connection
from shoal.errors import InvalidInput, Unreachable
from shoal_protocol.wire import PeerId
from shoal_protocol.wire.pnet import KEY_BYTES
from shoal_simnet._scenarios.scenario import Outcome
from shoal_simnet._sim import Simulation
from shoal_simnet._sim.private_swarm import give_invite, join, make_invite, membership_of
from shoal_simnet._sim.simulation import DAY_SECONDS, SimNode

HOUR_SECONDS = 3600.0
PARTITION_SECONDS = 120.0
AWAY_SECONDS = 30 * DAY_SECONDS
SPREAD_TARGET_SECONDS = 5.0


class _MembersRun:
    """Keeps its own account of who belongs, to check each node's roster and connections against."""

    def __init__(self, sim: Simulation) -> None:
        self.sim = sim
        self.members: list[SimNode] = []
        self.barred: dict[bytes, set[PeerId]] = {}
        """By the ID of a removal: the removed machine, and every identity that it has tried."""
        self.heard: dict[SimNode, set[bytes]] = defaultdict(set)
        """The removals that each member has ever held. A restart does not clear this."""
        self.removed: list[SimNode] = []
        self.readmissions = self.attempts = self.got_in_meanwhile = self.restarts = 0
        self._key = sim.random.randbytes(KEY_BYTES)

    async def found(self) -> None:
        self._welcome(await self.sim.start_node(swarm_key=self._key))

    async def admit(self, inviter: SimNode, *, once: bool = False) -> SimNode:
        lifetime = 600.0 if once else None
        node = await join(self.sim, await make_invite(inviter, once=once, lifetime=lifetime))
        self._welcome(node)
        return node

    def _welcome(self, node: SimNode) -> None:
        node.env.clock_offset = self.sim.random.choice([-0.5, 0.0, 0.5]) * DAY_SECONDS
        self.members.append(node)
        self._watch(node)

    async def restart(self, node: SimNode, *, crash: bool) -> None:
        await (node.crash() if crash else node.stop())
        node.invite = None
        await node.restart()
        self.restarts += 1
        self._watch(node)

    def _watch(self, node: SimNode) -> None:
        membership_of(node).store.on_change.subscribe(lambda _: self.check(node))
        node.core.host.on_opened.subscribe(partial(self._opened, node))
        self.check(node)

    def _barred_at(self, node: SimNode) -> set[PeerId]:
        roster = membership_of(node).roster
        self.heard[node].update(filter(roster.get, self.barred))
        return set().union(*(self.barred[removal] for removal in self.heard[node]))

    def _opened(self, node: SimNode, connection: Connection) -> None:
        if node in self.members:
            self.readmissions += connection.peer in self._barred_at(node)

    def check(self, node: SimNode) -> None:
        if node in self.members:
            roster, host = membership_of(node).roster, node.core.host
            barred = self._barred_at(node)
            self.readmissions += sum(
                it in roster.members or bool(host.connection(it)) for it in barred
            )

    async def remove(self, remover: SimNode, victim: SimNode) -> bytes:
        self.members.remove(victim)
        self.removed.append(victim)
        await membership_of(remover).remove([victim.id])
        removal = membership_of(remover).roster.removal_of(victim.id)
        assert removal
        self.barred[removal.id] = {victim.id}
        self.check(remover)
        return removal.id

    async def break_in(
        self, thief: SimNode, removal: bytes, door: SimNode, old_invite: str
    ) -> None:
        """Try each way in at `door`, which made the invite, and may or may not have heard."""
        await membership_of(thief).call_on_members(SPREAD_TARGET_SECONDS)
        with_key = self.sim.add_node(swarm_key=self._key, bootstrap=[door])
        disguises = [with_key]
        for word in (old_invite, await make_invite(thief)):
            disguises.append(give_invite(self.sim.add_node(), word))
        self.barred[removal].update(each.id for each in disguises)
        for disguise in disguises:
            self.attempts += 1
            try:
                await disguise.start()
            except InvalidInput:
                await disguise.stop()
                continue
            with suppress(Unreachable):
                await disguise.core.host.connect_address(door.addr)
            self.got_in_meanwhile += disguise.id in membership_of(door).roster.members
            self.removed.append(disguise)

    def agree(self) -> bool:
        running = [node for node in self.members if node.running]
        if len({membership_of(node).store.digest for node in running}) > 1:
            return False
        return set(membership_of(running[0]).roster.members) == {it.id for it in self.members}

    async def time_to_agree(self) -> float:
        started = self.sim.now
        await self.sim.until(self.agree, timeout=2 * HOUR_SECONDS, every=1.0)
        return self.sim.now - started


async def _round(run: _MembersRun) -> None:
    """Each side of a partition admits a machine, removes one and restarts some."""
    sim, chance = run.sim, run.sim.random
    running = [node for node in run.members if node.running]
    chance.shuffle(running)
    sides = [running[0::3], running[1::3], running[2::3]]
    doors = [side[0] for side in sides]
    old_invites = [await make_invite(door) for door in doors]
    await run.time_to_agree()
    # A side's victim is on the next side, which does not hear of its removal. A new machine starts
    # on the side that `partition` is not told of, so the sides take turns to be that one.
    for side in sides:
        sim.partition(*(other for other in sides if other is not side))
        side.append(await run.admit(side[1], once=chance.random() < 0.5))
    removals = [
        await run.remove(side[1], sides[(number + 1) % 3][2]) for number, side in enumerate(sides)
    ]
    for number, removal in enumerate(removals):
        side, first_new = sides[(number + 1) % 3], len(sim.nodes)
        sim.partition(*(other for other in sides if other is not side))
        await run.break_in(side[2], removal, side[0], old_invites[(number + 1) % 3])
        side += sim.nodes[first_new:]
    sim.partition(*sides)
    chosen = [node for node in run.members if node.running and chance.random() < 0.1]
    await asyncio.gather(*(run.restart(node, crash=chance.random() < 0.5) for node in chosen))
    await asyncio.sleep(PARTITION_SECONDS)
    sim.heal()


async def members(sim: Simulation, *, members: int = 200, rounds: int = 3) -> Outcome:
    """Members with clocks a day apart join, restart and remove each other across partitions.

    Each removed machine tries its own identity, the swarm key, an old invite and one of its own.
    One member misses it all, and returns with its clock a month on. At the end the swarm is left
    idle for an hour.
    """
    run = _MembersRun(sim)
    await run.found()
    while len(run.members) < max(members, 12):
        inviters = sim.random.choices(run.members, k=min(20, members - len(run.members)) or 1)
        await asyncio.gather(*map(run.admit, inviters))
    await run.time_to_agree()
    away = run.members[-1]
    await away.stop()

    slowest = 0.0
    for _ in range(rounds):
        await _round(run)
        slowest = max(slowest, await run.time_to_agree())

    away.env.clock_offset += AWAY_SECONDS
    await run.restart(away, crash=False)
    return_seconds = await run.time_to_agree()
    # Now that every member has heard, the removed machines call on each once more.
    outsiders = [node for node in run.removed if node.running]
    await asyncio.gather(*(membership_of(node).call_on_members(30.0) for node in outsiders))
    for node in outsiders:
        await node.stop()

    remover, victim = sim.random.sample(run.members, 2)
    started, removal = sim.now, await run.remove(remover, victim)
    await sim.until(lambda: all(removal in run.heard[node] for node in run.members), every=0.01)
    spread_seconds = sim.now - started
    await victim.stop()
    await run.time_to_agree()

    await asyncio.sleep(60)
    exchanges, carried = _exchanges(run), sim.network.carried_bytes
    await asyncio.sleep(HOUR_SECONDS)
    exchanges, carried = _exchanges(run) - exchanges, sim.network.carried_bytes - carried
    figures: dict[str, float | int | str] = {
        "members": len(run.members),
        "records": len(membership_of(remover).roster.records),
        "removals": len(run.barred),
        "restarts": run.restarts,
        "new_identities_tried": run.attempts,
        "admitted_until_heard": run.got_in_meanwhile,
        "readmissions": run.readmissions,
        "agree_after_partition_seconds": slowest,
        "agree_after_return_seconds": return_seconds,
        "removal_spread_seconds": spread_seconds,
        "idle_roster_exchanges": exchanges,
        "idle_bytes_per_member_second": carried / len(run.members) / HOUR_SECONDS,
    }
    targets = {
        "all agree on the right members": run.agree(),
        "no removed machine is readmitted": run.readmissions == 0,
        "a removal reaches all within 5 s": spread_seconds <= SPREAD_TARGET_SECONDS,
        "an idle swarm exchanges no rosters": exchanges == 0,
    }
    return Outcome(figures, targets)


def _exchanges(run: _MembersRun) -> int:
    return sum(membership_of(node).exchanges for node in run.members)


SCENARIOS = [members]
