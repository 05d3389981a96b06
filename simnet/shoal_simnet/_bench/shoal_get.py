"""`shoal get` as a contender, in the two ways that the README teaches."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from shoal_simnet._bench.harness import Bench, Sample
from shoal_simnet._bench.meter import Meter, allocated_bytes
from shoal_simnet._bench.trials import checked_copy
from shoal_simnet._real import Command, Process, ShoalProcess
from shoal_simnet._real.process import LOOPBACK, Machine, started, wait_for
from shoal_simnet._real.shoal import ShareProcess, shoal_command

NOTE = (
    "Shoal encrypts, verifies every block at both ends, and syncs what it writes. Its daemons are "
    "running and connected before the clock starts; the command's start-up is included."
)


@contextmanager
def from_daemon(
    bench: Bench,
    original: Path,
    sender_machine: Machine = LOOPBACK,
    receiver_machine: Machine = LOOPBACK,
    env: Mapping[str, str] | None = None,
) -> Iterator[Callable[[], Sample]]:
    """A trial in which a new daemon joins a private swarm, and gets `original` from its founder."""

    def get(copy: Path) -> Sample:
        repo, flags = copy.with_name("repo"), [f"--join={invite}"]
        with started(ShoalProcess(repo, flags=flags, env=env, machine=receiver_machine)) as node:
            wait_for(lambda: sender.peer_id in node.run("peers", "--json").decode(), "the sender")
            return _measure(node.command("get", cid, "-o", copy), sender, node, repo, copy)

    with bench.folder(bench.disk_medium) as folder:
        sender = ShoalProcess(
            folder / "sender", flags=["--private"], env=env, machine=sender_machine
        )
        with started(sender):
            cid = sender.add(original, "--hidden")
            invite = sender.json("invite")["invite"]
            yield partial(checked_copy, bench, original, get)


@contextmanager
def from_share(bench: Bench, original: Path) -> Iterator[Callable[[], Sample]]:
    """A trial in which `get --join`, with no daemon, gets `original` from `shoal share`."""

    def get(copy: Path) -> Sample:
        repo = copy.with_name("repo")
        command = shoal_command(
            LOOPBACK, repo, "get", share.cid, "--join", share.invite, "-o", copy
        )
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
    repo_bytes = allocated_bytes(repo)
    meter = Meter(sender, receiver) if receiver else Meter(sender)
    meter.run(command)
    sample = meter.sample()
    figures = {}
    for role, process in (("sender", sender), ("receiver", receiver)):
        figures[f"{role}_loop_seconds"], figures[f"{role}_cpu_seconds"] = meter.cpu_time(process)
    figures["disk_bytes"] = allocated_bytes(copy) + allocated_bytes(repo) - repo_bytes
    return sample._replace(figures=figures)
