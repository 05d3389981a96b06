"""`shoal publish` and `shoal pull` as a contender, between two daemons in a private swarm."""

from collections.abc import Iterator
from contextlib import contextmanager

from shoal_simnet._bench import shoal_get
from shoal_simnet._bench.changing_folders import HasChange
from shoal_simnet._bench.harness import Sample
from shoal_simnet._bench.meter import Meter
from shoal_simnet._bench.mirrors import FolderMirror, MirrorSite, WatchingMirror
from shoal_simnet._real import ShoalProcess
from shoal_simnet._real.process import started
from shoal_simnet._real.shoal import VersionsProcess

NAME = "Shoal, publish and pull"
FOLLOWING = "Shoal, --watch and --follow"
PUBLISHED_NAME = "data"
NOTE = (
    "Shoal's daemons are connected before the clock starts. The time is that of `publish` and then "
    "`pull`, with the start-up of both commands."
)


class PullingShoal(FolderMirror):
    def __init__(self, site: MirrorSite, sender: ShoalProcess, receiver: ShoalProcess) -> None:
        super().__init__(site, sender, receiver)
        self._daemons = {"sender": sender, "receiver": receiver}
        self.commands = (
            sender.command("publish", site.original, PUBLISHED_NAME),
            receiver.command("pull", PUBLISHED_NAME, site.copy),
        )

    def update(self, meter: Meter, has_change: HasChange) -> None:
        for command in self.commands:
            meter.run(command)

    def sample(self, meter: Meter, seconds: float) -> Sample:
        written = {
            f"{role}_written_bytes": meter.written_bytes(daemon)
            for role, daemon in self._daemons.items()
        }
        return super().sample(meter, seconds)._replace(figures=written)


@contextmanager
def pulling(site: MirrorSite) -> Iterator[FolderMirror]:
    with _daemons(site) as pair:
        mirror = PullingShoal(site, *pair)
        for command in mirror.commands:
            command.run()
        yield mirror


@contextmanager
def following(site: MirrorSite) -> Iterator[FolderMirror]:
    with _daemons(site) as (sender, receiver):
        watch = VersionsProcess(sender, "publish", site.original, PUBLISHED_NAME, "--watch")
        follow = VersionsProcess(receiver, "pull", PUBLISHED_NAME, site.copy, "--follow")
        with started(watch), started(follow):
            yield WatchingMirror(site, sender, receiver, watch, follow)


@contextmanager
def _daemons(site: MirrorSite) -> Iterator[tuple[ShoalProcess, ShoalProcess]]:
    founder = ShoalProcess(site.folder / "sender", flags=["--private"], machine=site.link.sender)
    with (
        started(founder),
        shoal_get.member(founder, site.folder / "receiver", site.link.receiver) as receiver,
    ):
        yield founder, receiver
