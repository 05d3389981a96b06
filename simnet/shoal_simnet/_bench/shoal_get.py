"""`shoal get` as a contender, in the two ways that the README teaches."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from shoal_simnet._bench.harness import Bench, Sample
from shoal_simnet._bench.meter import Meter, allocated_bytes, read_into_cache
from shoal_simnet._bench.trials import checked_copy
from shoal_simnet._real import Command, Process, ShoalProcess
from shoal_simnet._real.process import LOOPBACK, Machine, started, wait_for
from shoal_simnet._real.shoal import ShareProcess, shoal_command

NAME = "Shoal, private swarm"
NOTE = (
    "Shoal encrypts, and verifies every block at both ends. It syncs its store, but not the output "
    "of a plain `get`. Its daemons are connected before the clock starts, and the command's "
    "start-up is included."
)


@contextmanager
def founder(
    bench: Bench, machine: Machine = LOOPBACK, env: Mapping[str, str] | None = None
) -> Iterator[ShoalProcess]:
    """A daemon that starts a private swarm."""
    with (
        bench.folder(bench.disk_medium) as folder,
        started(
            ShoalProcess(folder / "sender", flags=["--private"], env=env, machine=machine)
        ) as node,
    ):
        yield node


@contextmanager
def member(
    sender: ShoalProcess,
    repo: Path,
    machine: Machine = LOOPBACK,
    env: Mapping[str, str] | None = None,
) -> Iterator[ShoalProcess]:
    """A new daemon that has joined the swarm of `sender`, and is connected to it."""
    flags = [f"--join={sender.json('invite')['invite']}"]
    with started(ShoalProcess(repo, flags=flags, env=env, machine=machine)) as node:
        wait_for(lambda: sender.peer_id in node.run("peers", "--json").decode(), "the sender")
        yield node


def fetch_trial(
    bench: Bench,
    original: Path,
    sender: ShoalProcess,
    words: Sequence[str],
    machine: Machine = LOOPBACK,
    env: Mapping[str, str] | None = None,
) -> Callable[[], Sample]:
    """A trial in which a new member on `machine` runs `shoal WORDS PATH`, to copy to PATH."""

    def fetch(copy: Path) -> Sample:
        with member(sender, copy.with_name("repo"), machine, env) as node:
            return _measure(node.command(*words, copy), sender, node, node.repo, copy)

    return partial(checked_copy, bench, original, fetch)


def get_trial(
    bench: Bench,
    original: Path,
    sender: ShoalProcess,
    cid: str,
    machine: Machine = LOOPBACK,
    env: Mapping[str, str] | None = None,
) -> Callable[[], Sample]:
    """A trial in which a new daemon on `machine` joins the swarm of `sender`, and gets `cid`."""
    return fetch_trial(bench, original, sender, ("get", cid, "-o"), machine, env)


@contextmanager
def from_daemon(
    bench: Bench,
    original: Path,
    sender_machine: Machine = LOOPBACK,
    receiver_machine: Machine = LOOPBACK,
    env: Mapping[str, str] | None = None,
) -> Iterator[Callable[[], Sample]]:
    """A `get_trial`, with a sender of its own that has added `original`."""
    with founder(bench, sender_machine, env) as sender:
        cid = sender.add(original, "--hidden")
        yield get_trial(bench, original, sender, cid, receiver_machine, env)


@contextmanager
def from_share(bench: Bench, original: Path) -> Iterator[Callable[[], Sample]]:
    """A trial in which `get --join`, with no daemon, gets `original` from `shoal share`."""

    def get(copy: Path) -> Sample:
        repo = copy.with_name("repo")
        command = shoal_command(
            LOOPBACK, repo, "get", share.cid, "--join", share.invite, "-o", copy
        )
        read_into_cache(original)
        return _measure(command, share, None, repo, copy)

    with (
        bench.folder(bench.disk_medium) as folder,
        started(ShareProcess(folder / "share", original)) as share,
    ):
        yield partial(checked_copy, bench, original, get)


def _measure(
    command: Command, sender: Process, receiver: Process | None, repo: Path, copy: Path
) -> Sample:
    """Run the command. `receiver` is None when the command runs the receiving node itself."""
    read_into_cache(sender.repo)
    repo_bytes = allocated_bytes(repo)
    meter = Meter(sender, receiver) if receiver else Meter(sender)
    meter.run(command)
    sample = meter.sample()
    figures = {}
    for role, process in (("sender", sender), ("receiver", receiver)):
        figures[f"{role}_loop_seconds"], figures[f"{role}_cpu_seconds"] = meter.cpu_time(process)
    if receiver:
        figures["written_bytes"] = meter.written_bytes(receiver)
    figures["disk_bytes"] = allocated_bytes(copy) + allocated_bytes(repo) - repo_bytes
    return sample._replace(figures=figures)
