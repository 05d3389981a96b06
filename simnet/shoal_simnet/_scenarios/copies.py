"""A fleet that keeps copies through a month of sleep, lost disks, partitions and full disks."""

import asyncio
import math
import statistics
from collections.abc import Awaitable, Callable
from random import Random

from shoal._settings import DAY, HOUR, MIB, Settings
from shoal_protocol.membership.profiles import NO_OFFER, Offer
from shoal_protocol.replication.policy import ReplicaPolicy
from shoal_simnet._fleet.fleet import Fleet
from shoal_simnet._fleet.machine import BLOCK_BYTES, FleetMachine
from shoal_simnet._scenarios.scenario import Outcome
from shoal_simnet._sim import Simulation

ZONES = 5
MEDIAN_ROOT_BYTES = 200 * MIB
SIZE_SIGMA = 1.0
"""Sizes are log-normal: one root in a hundred is ten times the median."""
WANTED = {2: 0.1, 3: 0.85, 4: 0.05}
OFFER_WEIGHTS = (1, 2, 4)
FULLNESS = 0.5
ROOTS_PER_SESSION = 50
CALM_DAYS = 10
"""The faults are followed by these, in which grace periods end and surplus copies go."""
MAX_BYTES_RATIO = 1.2
MAX_FILL_ERROR = 0.15

_DEFAULTS = Settings()
POLICY = ReplicaPolicy(_DEFAULTS.repair_after, _DEFAULTS.scrub_every, _DEFAULTS.keep_withdrawn)


class _Month:
    """A tenth of the machines are laptops, which add content and offer no space. Another tenth
    are holders that sleep every night. Each kind of fault has a count for 50 machines."""

    def __init__(self, random: Random, machines: int, roots: int, seconds: float) -> None:
        self.random, self.seconds, self._scale = random, seconds, machines / 50
        self.fleet = Fleet(POLICY, random)
        self.keys: list[bytes] = []
        self.joined: list[FleetMachine] = []
        self._busy: set[FleetMachine] = set()
        self._partitioned = asyncio.Lock()
        tenth = max(1, machines // 10)
        mean_size = MEDIAN_ROOT_BYTES * math.exp(SIZE_SIGMA**2 / 2)
        demand = roots * mean_size * sum(count * share for count, share in WANTED.items())
        weights = [OFFER_WEIGHTS[n // ZONES % 3] for n in range(machines - tenth)]
        unit = demand / FULLNESS / sum(weights)
        offers = [Offer(int(unit * it), f"zone {n % ZONES}") for n, it in enumerate(weights)]
        holders = [self.fleet.join(offer) for offer in offers]
        self.laptops = [self.fleet.join(NO_OFFER) for _ in range(tenth)]
        self.sleepers = random.sample(holders, tenth)
        self._roots = roots

    @property
    def holders(self) -> list[FleetMachine]:
        return [it for it in self.fleet.machines.values() if it.offer.size]

    async def run(self) -> None:
        sessions = math.ceil(self._roots / ROOTS_PER_SESSION)
        changes = self._roots / 10_000 / self._scale
        counts: dict[Callable[[], Awaitable[None]], float] = {
            self._lose_disk: 4,
            self._reboot: 100,
            self._go_down_for_days: 2,
            self._partition: 6,
            self._fill_disk: 4,
            self._jump_clock: 20,
            self._rot: 100,
            self._withdraw: 500 * changes,
            self._change_count: 200 * changes,
        }
        async with asyncio.TaskGroup() as tasks:
            for number in range(sessions):
                # Most of the content is there before most of the faults.
                until = self.seconds * (0.1 if number < 0.7 * sessions else 0.95)
                count = min(ROOTS_PER_SESSION, self._roots - number * ROOTS_PER_SESSION)
                tasks.create_task(self._add(self.random.uniform(60, until), count))
            for fault, times in counts.items():
                for _ in range(max(1, round(times * self._scale))):
                    tasks.create_task(self._at(self.random.uniform(0.1, 0.97), fault))
            tasks.create_task(self._at(0.12, self._go_away_for_weeks))
            for machine in self.laptops:
                tasks.create_task(self._sleep_nightly(machine, 12 * HOUR, 16 * HOUR))
            for machine in self.sleepers:
                tasks.create_task(self._sleep_nightly(machine, 7 * HOUR, 10 * HOUR))

    async def _at(self, share: float, fault: Callable[[], Awaitable[None]]) -> None:
        await asyncio.sleep(share * self.seconds)
        await fault()

    async def _pause(self, least: float, most: float) -> None:
        await asyncio.sleep(self.random.uniform(least, most))

    async def _awake_laptop(self) -> FleetMachine:
        while not (awake := [it for it in self.laptops if it.is_up]):
            await self._pause(HOUR, 8 * HOUR)
        return self.random.choice(awake)

    async def _take_server(self) -> FleetMachine:
        """A holder that runs day and night, and that no other fault has at the moment."""
        while not (idle := [it for it in self.holders if it not in {*self._busy, *self.sleepers}]):
            await asyncio.sleep(HOUR)
        self._busy.add(machine := self.random.choice(idle))
        return machine

    # What users do

    async def _add(self, delay: float, count: int) -> None:
        await asyncio.sleep(delay)
        median = math.log(MEDIAN_ROOT_BYTES)
        sizes = [int(self.random.lognormvariate(median, SIZE_SIGMA)) for _ in range(count)]
        wanted = self.random.choices(list(WANTED), list(WANTED.values()), k=count)
        self.keys += self.fleet.add(await self._awake_laptop(), zip(sizes, wanted, strict=True))

    async def _set_wanted(self, key: bytes, wanted: int) -> None:
        self.fleet.set_wanted(await self._awake_laptop(), key, wanted)

    def _wanted_key(self) -> bytes | None:
        key = self.random.choice(self.keys) if self.keys else None
        return key if key and self.fleet.audit.roots[key].wishes else None

    async def _withdraw(self) -> None:
        """One in five is a mistake, which is put right within the grace period."""
        if key := self._wanted_key():
            await self._set_wanted(key, 0)
            if self.random.random() < 0.2 and self.fleet.audit.roots[key].sound:
                await self._pause(60, 3 * DAY)
                await self._set_wanted(key, 3)

    async def _change_count(self) -> None:
        if key := self._wanted_key():
            await self._set_wanted(key, self.random.choice(list(WANTED)))

    # Faults

    async def _sleep_nightly(self, machine: FleetMachine, least: float, most: float) -> None:
        await self._pause(8 * HOUR, 12 * HOUR)
        for _ in range(int(self.seconds / DAY)):
            self.fleet.sleep(machine)
            await asyncio.sleep(night := self.random.uniform(least, most))
            self.fleet.wake(machine)
            await asyncio.sleep(DAY - night)

    async def _lose_disk(self) -> None:
        """Its owner removes it after some hours or days, and puts a new machine in its place."""
        machine = await self._take_server()
        self.fleet.destroy(machine)
        await self._pause(HOUR, 2 * DAY)
        self.fleet.remove(machine)
        await self._pause(0, DAY)
        self.joined.append(self.fleet.join(machine.offer))

    async def _go_down(self, least: float, most: float) -> None:
        machine = await self._take_server()
        self.fleet.stop(machine, crash=self.random.random() < 0.5)
        await self._pause(least, most)
        self.fleet.start(machine)
        self._busy.remove(machine)

    async def _reboot(self) -> None:
        await self._go_down(30, 900)

    async def _go_down_for_days(self) -> None:
        await self._go_down(DAY, 3 * DAY)

    async def _go_away_for_weeks(self) -> None:
        await self._go_down(0.7 * self.seconds, 0.8 * self.seconds)

    async def _partition(self) -> None:
        """A zone is cut off, or a third of all machines. It lasts from 5 minutes to 8 hours."""
        async with self._partitioned:
            machines, zone = list(self.fleet.machines.values()), self.random.randrange(ZONES)
            side = [it for it in machines if it.offer.zone == f"zone {zone}"]
            if self.random.random() < 0.5:
                side = self.random.sample(machines, len(machines) // 3)
            self.fleet.partition(side)
            await asyncio.sleep(300 * 96 ** self.random.random())
            self.fleet.heal()
            await asyncio.sleep(600)

    async def _fill_disk(self) -> None:
        machine = self.random.choice(self.holders)
        machine.set_disk_full(True)
        await self._pause(HOUR, 3 * DAY)
        machine.set_disk_full(False)

    async def _jump_clock(self) -> None:
        machine = self.random.choice(list(self.fleet.machines.values()))
        machine.date_offset += self.random.choice([-1, 1]) * 60 * 43_200 ** self.random.random()

    async def _rot(self) -> None:
        if (machine := self.random.choice(self.holders)).pinned:
            self.fleet.rot(machine, self.random.choice(list(machine.pinned)))
            self.fleet.audit.least_bytes["rot"] += BLOCK_BYTES

    # Measurements

    def fill_error(self) -> float:
        """The most by which a holder's bytes differ from its share of all."""
        holders, held = self.holders, self.fleet.audit.bytes_on
        fill = sum(held[it.id] for it in holders) / sum(it.offer.size for it in holders)
        return max(abs(held[it.id] / it.offer.size / fill - 1) for it in holders)

    def newcomers_share(self) -> int:
        demand = sum(root.wanted * root.size for root in self.fleet.audit.roots.values())
        offered = sum(it.offer.size for it in self.holders)
        joined = sum(it.offer.size for it in self.joined if it.id in self.fleet.machines)
        return demand * joined // offered

    def disagreements(self) -> int:
        """How many machines have other wishes than the true ones."""
        true = {wish for root in self.fleet.audit.roots.values() for wish in root.wishes}
        views = (it.replica.view.roots.by_key.values() for it in self.fleet.machines.values())
        return sum({wish.id for root in view for wish in root.wishes} != true for view in views)


async def copies(
    sim: Simulation, *, machines: int = 50, roots: int = 10_000, days: int = 30
) -> Outcome:
    """Machines keep copies while they sleep, crash, lose disks, fill up and are cut off.

    Their clocks differ by a day and jump by up to a month, and their copies rot. One is away for
    most of the time. Every deletion is checked against the true number of sound copies. Each
    machine runs the node's own decisions, on a model of its disk and its links.
    """
    month = _Month(sim.random, max(machines, 8), roots, days * DAY)
    await month.run()
    fill_error = month.fill_error()
    await asyncio.sleep(CALM_DAYS * DAY)

    audit = month.fleet.audit
    states = audit.roots.values()
    # Two rotten copies heal each other. One whose fellows were on lost disks is beyond repair.
    gone = [it for it in states if it.wanted and not it.sound and len(it.rotten) < 2]
    short = sum(it.count < it.wanted and it not in gone for it in states)
    least = audit.least_bytes.total() + month.newcomers_share()
    repairs = sorted(audit.repair_seconds) or [0.0]
    figures: dict[str, float | int | str] = {
        "copies_deleted": audit.drops,
        "violations": len(audit.violations),
        "deleted_while_cut_off_from_a_new_wish": audit.drops_unaware_of_wish,
        "roots_lost_to_disks_and_rot": len(gone),
        "roots_short_at_the_end": short,
        "roots_with_surplus_at_the_end": sum(it.count > it.wanted for it in states),
        "repairs": len(audit.repair_seconds),
        "median_repair_hours": statistics.median(repairs) / HOUR,
        "slowest_repair_hours": repairs[-1] / HOUR,
        "moved_bytes": audit.moved_bytes,
        "least_bytes": least,
        "moved_to_least_ratio": audit.moved_bytes / least,
        "fill_error_after_faults": fill_error,
        "fill_error_at_the_end": month.fill_error(),
        "messages": month.fleet.messages,
    }
    if audit.violations:
        figures["first_violation"] = audit.violations[0]
    targets = {
        "no deletion leaves too few copies, and no offer is exceeded": not audit.violations,
        "every root that can be repaired has its copies": not short,
        "all agree on the wishes, and none is resurrected": not month.disagreements(),
        f"at most {MAX_BYTES_RATIO} times the least bytes move": (
            audit.moved_bytes <= MAX_BYTES_RATIO * least
        ),
        f"each holder's fill is within {MAX_FILL_ERROR:.0%} of its share": (
            month.fill_error() <= MAX_FILL_ERROR
        ),
    }
    return Outcome(figures, targets)


SCENARIOS = [copies]
