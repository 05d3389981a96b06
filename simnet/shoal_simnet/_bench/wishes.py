"""What a member pays to catch up, in bytes and memory, in a swarm with 100,000 wishes."""

import asyncio
import sys
from collections.abc import Iterator
from contextlib import ExitStack

import shoal
from shoal._config.load import load_config
from shoal._files.pinning import leased
from shoal._node import open_core
from shoal._settings import MIB, Settings
from shoal._store.copy_pins import copy_pin_of
from shoal_protocol.formats import RAW, Block, Cid, multihash
from shoal_simnet._bench import shoal_get
from shoal_simnet._bench.harness import Bench, Result, Sample
from shoal_simnet._real import Command, ShoalProcess
from shoal_simnet._real.counted_link import counted_link
from shoal_simnet._real.process import Machine, resource_usage, wait_for

ADDS_AT_ONCE = 32
HOLDERS = 3
MAX_RESIDENT_MIB = 200
MAX_KIB_PER_WISH = 10
COPYING_SECONDS = 1800.0
NOTE = (
    f"Each wish is for one copy of a tiny file, on one of {HOLDERS} holders. The member offers no "
    "space, and is a DHT client. Its bytes are those of all packets, from its start until it knows "
    "every root and its holder. The CPU time and the peak are the member's, with its start-up."
)


def wishes(bench: Bench) -> Iterator[Result]:
    """A member catches up on 100,000 wishes for copies. It runs once, and needs root."""
    total = max(100, bench.scaled(100_000))
    few, many = max(1, total // 10_000), total // 100
    with ExitStack() as stack:
        link, folder = stack.enter_context(counted_link()), stack.enter_context(bench.folder())
        author = stack.enter_context(shoal_get.founder(bench, link.sender))

        def join(name: str, machine: Machine, **env: str) -> ShoalProcess:
            joining = shoal_get.member(author, folder / name, machine, env)
            return stack.enter_context(joining)

        holders = [
            join(f"holder{number}", link.sender, SHOAL_OFFER="10GB") for number in range(HOLDERS)
        ]
        member, servers = join("member", link.receiver, SHOAL_DHT="client"), [author, *holders]
        for node in (member, *servers):
            node.stop()
        asyncio.run(_prefill(author, holders, made := total - many - few))
        for node in servers:
            node.start()

        def start_member() -> Sample:
            for node in servers:
                _wait_until_complete(node, made)
            _wait_until_announced(servers)
            before = link.carried_bytes()
            member.start()
            _wait_until_complete(member, made)
            carried, used = link.carried_bytes() - before, resource_usage(member.pid)
            member.stop()
            return Sample(carried / 1024, used.cpu_seconds, used.peak_resident_bytes)

        samples = {made: start_member()}
        for count in (many, few, 0):
            _add(author, range(made, made := made + count))
            samples[count] = start_member()
        peaks = [resource_usage(node.pid).peak_resident_bytes / MIB for node in servers]

    contenders = {f"{count:,} missed": [sample] for count, sample in samples.items()}
    result = Result(f"catching up among {total:,} wishes", "KiB", contenders)
    result.at_most(
        MAX_RESIDENT_MIB, "the member's peak MiB", max(map(result.peak, contenders)) / MIB
    )
    result.at_most(MAX_RESIDENT_MIB, "the author's peak MiB", peaks[0])
    result.at_most(MAX_RESIDENT_MIB, "a holder's peak MiB", max(peaks[1:]))
    for count in (many, few):
        cost = (samples[count].value - samples[0].value) / count
        result.at_most(MAX_KIB_PER_WISH, f"KiB for each of {count:,} missed", cost)
    result.notes.append(NOTE)
    yield result


def _wait_until_announced(nodes: list[ShoalProcess]) -> None:
    def has_announced() -> bool:
        return not any(node.json("status")["announce_backlog"] for node in nodes)

    wait_for(has_announced, "the announcements", COPYING_SECONDS)


def _content(number: int) -> tuple[bytes, str]:
    return b"%d" % number, f"result-{number:06}.json"


async def _prefill(author: ShoalProcess, holders: list[ShoalProcess], count: int) -> None:
    """Write most wishes and copies straight into the stopped repos. Adding them takes an hour."""
    data = [_content(number) for number in range(count)]
    files = [(Block(Cid.of(text, RAW, multihash.SHA2_256), text), name) for text, name in data]
    for number, holder in enumerate(holders):
        async with (
            open_core(holder.repo, Settings(), online=False) as core,
            leased(core.store) as lease,
        ):
            share = files[number :: len(holders)]
            await lease.put([block for block, _ in share])
            await asyncio.gather(
                *(
                    lease.pin(copy_pin_of(it.cid), name=name, size=len(it.data))
                    for it, name in share
                )
            )
    async with open_core(author.repo, load_config(author.repo, {}).settings, online=False) as core:
        assert core.replication
        wisher = (await core.replication.service.open()).wisher
        for block, name in files:
            wisher.add(block.cid, 1, len(block.data), name, None)


def _add(author: ShoalProcess, numbers: range) -> None:
    """The author's control port is in its network namespace, so the adds are made from there."""
    program = "import sys, shoal_simnet._bench.wishes as it; it.add_numbers(*sys.argv[1:])"
    arguments = author.repo, numbers.start, numbers.stop
    Command(*author.machine.prefix, sys.executable, "-c", program, *arguments).run(
        timeout=COPYING_SECONDS
    )


def add_numbers(repo: str, start: str, stop: str) -> None:
    async def add_all() -> None:
        numbers = iter(range(int(start), int(stop)))
        async with shoal.Client(repo) as client, asyncio.TaskGroup() as tasks:

            async def keep_adding() -> None:
                for number in numbers:
                    data, name = _content(number)
                    await client.add(data, name=name, copies=1)

            for _ in range(ADDS_AT_ONCE):
                tasks.create_task(keep_adding())

    asyncio.run(add_all())


def _wait_until_complete(node: ShoalProcess, roots: int) -> None:
    def is_complete() -> bool:
        summary = node.json("status")["copies"]
        is_linked = summary and all(holder["online"] for holder in summary["holders"])
        return bool(is_linked and (summary["wanted"], summary["short"]) == (roots, 0))

    wait_for(is_complete, f"{roots:,} roots to have their copies", COPYING_SECONDS)


ROWS = [wishes]
