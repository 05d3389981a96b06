"""Real nodes on the simulated network, and the actions that a scenario can take on them."""

import asyncio
import gc
import logging
import random
from collections.abc import Callable, Coroutine, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeVar, TypeVarTuple

from shoal._membership.saved import HeldInvite
from shoal._node import Core
from shoal._runtime import Environment, Tasks, Workers
from shoal._settings import Settings
from shoal._store.memory import MemoryState, MemoryStore
from shoal_protocol import Buffer
from shoal_protocol.wire import SEED_BYTES, Multiaddr, PrivateKey
from shoal_simnet._sim.link import Connectivity
from shoal_simnet._sim.loop import START_SECONDS, VirtualLoop
from shoal_simnet._sim.nat import Nat
from shoal_simnet._sim.network import Location, Network, SimTransport

T = TypeVar("T")
Args = TypeVarTuple("Args")

PORT = 4001
LISTEN = f"/ip4/0.0.0.0/tcp/{PORT}"
DAY_SECONDS = 86_400.0
START_UNIX_TIME = 1_800_000_000.0


class _InstantWorkers(Workers):
    """Does each job at once, in no virtual time, and reports it in the next turn of the loop."""

    def __init__(self) -> None:
        self.count = 2

    def submit(self, work: Callable[[*Args], T], *args: *Args) -> asyncio.Future[T]:
        job: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        job.set_result(work(*args))
        return job

    def close(self) -> None:
        pass


class SimEnvironment(Environment):
    """Replayable randomness, wall clock and threads for one simulated node."""

    def __init__(self, loop: VirtualLoop, seed: int) -> None:
        self.random = random.Random(seed)
        self.clock_offset = 0.0
        """Change it to make this node's wall clock jump."""
        self._loop = loop

    def secret(self, size: int) -> bytes:
        return self.random.randbytes(size)

    def wall_time(self) -> float:
        return START_UNIX_TIME + self._loop.now - START_SECONDS + self.clock_offset

    def host_name(self) -> str:
        return "simulated"

    def workers(self) -> Workers:
        return _InstantWorkers()

    async def offload(self, work: Callable[[*Args], T], *args: *Args) -> T:
        """Run `work` in no virtual time. Other tasks get a turn, as they would with a thread."""
        result = work(*args)
        await asyncio.sleep(0)
        return result


class _SharedBlocks(dict[bytes, Buffer]):
    """Keeps one copy of each block for all nodes.

    The bytes are compared, so that sharing cannot hide that a node stored a wrong block.
    """

    def setdefault(self, multihash: bytes, data: Buffer, /) -> Buffer:
        if multihash not in self:
            self[multihash] = bytes(data)
        kept = bytes(self[multihash])
        if len(kept) != len(data) or not kept.startswith(data):  # `==` is slow on a memoryview.
            raise AssertionError(f"two nodes stored different bytes as {multihash.hex()}")
        return kept


class SimNode:
    """A simulated machine. Its key, store and state survive a restart of its node."""

    core: Core

    def __init__(
        self, sim: "Simulation", transport: SimTransport, place: Location, settings: Settings
    ) -> None:
        self.transport = transport
        self.settings = settings
        self.id = transport.key.peer_id
        self.env = SimEnvironment(sim.loop, sim.random.getrandbits(64))
        self.store = MemoryStore(self.env, sim.blocks)
        self.state = MemoryState()
        self.invite: HeldInvite | None = None
        """As if given with `--join` at each start."""
        self.running = False
        self._sim = sim
        self._place = place
        self._tasks = Tasks()

    @property
    def addr(self) -> Multiaddr:
        return Multiaddr.tcp(self.transport.ip, PORT).with_peer(self.id)

    async def start(self) -> None:
        key = self.transport.key
        self.transport.compression = self.settings.compression
        self.transport.private = self.settings.swarm_key is not None
        parts = self.store, self.state, self.transport, self.env
        self.core = Core(self.settings, key, *parts, invite=self.invite)
        self.running = True
        await self.core.start()

    def spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """Run `work` as a user of this node: it is cancelled when the node ends."""
        return self._tasks.spawn(work)

    async def stop(self) -> None:
        if self.running:
            self.running = False
            await self._tasks.close()
            await self.core.close()

    async def crash(self, *, silently: bool = False) -> None:
        """Kill the process. `silently` cuts the power instead, so that peers are not told."""
        if silently:
            self.silence()
        self.transport.crash()
        await self.stop()

    async def restart(self, *, new_address: bool = False) -> None:
        await self.stop()
        self.silence(False)
        old = self.transport
        self.transport = self._sim.network.attach(
            old.key,
            old.link,
            self._place,
            ip=None if new_address else old.ip,
            firewalled=old.firewalled,
            router=None if new_address else old.seen_as,
        )
        self.transport.frames, self.transport.nat = old.frames, old.nat
        self._tasks = Tasks()
        await self.start()

    def move(self, *, new_router: bool = False) -> None:
        """The machine's address changes while the node runs."""
        self._sim.network.move(self.transport, new_router=new_router)

    def silence(self, silent: bool = True) -> None:
        self._sim.network.silence(self.transport, silent)


class Simulation:
    def __init__(self, seed: int) -> None:
        self.seed = seed
        self.random = random.Random(seed)
        self.loop = VirtualLoop()  # type: ignore[abstract]  # It has no sockets or processes.
        self.network = Network(self.loop, random.Random(self.random.getrandbits(64)))
        self.nodes: list[SimNode] = []
        self.blocks = _SharedBlocks()

    @property
    def now(self) -> float:
        """Virtual seconds since the start."""
        return self.loop.now - START_SECONDS

    def key(self) -> PrivateKey:
        return PrivateKey(self.random.randbytes(SEED_BYTES))

    def add_node(
        self,
        *,
        bootstrap: Sequence[SimNode] = (),
        link: Connectivity | None = None,
        place: Location = "lan",
        ip: str | None = None,
        firewalled: bool = False,
        frames: bool = True,
        nat: Nat = "cone",
        beside: SimNode | None = None,
        **settings: Any,
    ) -> SimNode:
        """Create a node without starting it. Without `frames`, it speaks only plain libp2p.

        In the place "nat" it gets a router of the kind `nat`, or shares that of the node `beside`.
        """
        router = beside.transport.seen_as if beside else None
        transport = self.network.attach(
            self.key(), link, place, ip=ip, firewalled=firewalled, router=router
        )
        transport.frames, transport.nat = frames, nat
        usual = Settings(listen=(LISTEN,), bootstrap=tuple(str(node.addr) for node in bootstrap))
        self.nodes.append(SimNode(self, transport, place, replace(usual, **settings)))
        return self.nodes[-1]

    async def start_node(self, **options: Any) -> SimNode:
        """Like `add_node`, but also starts the node and waits until it is ready."""
        node = self.add_node(**options)
        await node.start()
        return node

    def partition(self, *sides: Iterable[SimNode]) -> None:
        """Drop all traffic between the sides. Nodes not named form one more side."""
        self.network.partition(*([node.transport for node in side] for side in sides))

    def heal(self) -> None:
        self.network.heal()

    async def until(
        self, condition: Callable[[], object], timeout: float | None = 600.0, every: float = 0.05
    ) -> None:
        async with asyncio.timeout(timeout):
            while not condition():
                await asyncio.sleep(every)


def simulate(
    main: Callable[[Simulation], Coroutine[Any, Any, T]],
    seed: int = 1,
    *,
    limit: float = 30 * DAY_SECONDS,
) -> T:
    """Run `main` to its end. A failure in any node's background task fails the run."""
    sim = Simulation(seed)
    failures = sim.loop.unhandled

    async def run_and_stop() -> T:
        try:
            return await main(sim)
        finally:
            for node in sim.nodes:
                node.transport.crash()
            await asyncio.gather(*(node.stop() for node in sim.nodes))

    try:
        with _logged_failures(failures), _infrequent_gc():
            result = sim.loop.run(run_and_stop(), limit)
        if failures:
            raise RuntimeError(f"{len(failures)} background tasks failed") from failures[0]
    except Exception as error:
        error.add_note(f"simulation seed: {seed}")
        if failures:
            error.add_note(f"first failure in the background: {failures[0]!r}")
        raise
    return result


@contextmanager
def _logged_failures(failures: list[BaseException]) -> Iterator[None]:
    class FailureHandler(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if record.exc_info and record.exc_info[1]:
                failures.append(record.exc_info[1])

    log, handler = logging.getLogger("shoal"), FailureHandler(logging.ERROR)
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)


@contextmanager
def _infrequent_gc() -> Iterator[None]:
    """Run Python's garbage collector less often.

    Thousands of nodes are millions of live objects, which it need not scan again and again.
    """
    usual = gc.get_threshold()
    gc.set_threshold(100_000, 20, 20)
    try:
        yield
    finally:
        gc.set_threshold(*usual)
