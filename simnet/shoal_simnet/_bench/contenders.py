"""Shoal and Kubo behind one face, so that each row does the same to both."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

from shoal._settings import MIB
from shoal_simnet._bench.harness import Bench, Medium
from shoal_simnet._bench.result import Result
from shoal_simnet._content import digest_of_path
from shoal_simnet._real.cluster import Cluster
from shoal_simnet._real.daemon import Daemon
from shoal_simnet._real.lab import LabCluster
from shoal_simnet._real.process import ClusterError, Command


@dataclass(frozen=True)
class Shoal:
    name: str = "Shoal"
    flags: tuple[str, ...] = ()

    def start(self, cluster: Cluster, *peers: Daemon, dht_client: bool = False) -> Daemon:
        mode = ["--dht=client"] if dht_client else []
        return cluster.add_node(*self.flags, *mode, bootstrap=peers)

    def add(self, node: Daemon, path: Path) -> Command:
        return node.command("add", path)

    def publish(self, node: Daemon, content: bytes) -> str:
        """Add, and return once the DHT knows."""
        return node.add(content, "--wait")

    def peers(self, node: Daemon) -> str:
        return node.run("peers", "--json").decode()

    def route(self, cid: str) -> str:
        return f"/download?cid={cid}"


@dataclass(frozen=True)
class Kubo:
    name: str
    profiles: tuple[str, ...] = ()
    config: Mapping[str, Any] = field(default_factory=dict)

    def start(self, cluster: Cluster, *peers: Daemon, dht_client: bool = False) -> Daemon:
        config = {**self.config, **({"Routing.Type": "dhtclient"} if dht_client else {})}
        node = cluster.add_kubo(bootstrap=peers, profiles=self.profiles, config=config)
        if peers:  # Kubo says that it is ready before it has bootstrapped.
            node.run("swarm", "connect", *(peer.addr for peer in peers))
        return node

    def add(self, node: Daemon, path: Path) -> Command:
        return node.command("add", "-Q", "-r", path)

    def publish(self, node: Daemon, content: bytes) -> str:
        return node.add(content, "--fast-provide-wait")

    def peers(self, node: Daemon) -> str:
        return node.run("swarm", "peers").decode()

    def route(self, cid: str) -> str:
        return f"/ipfs/{cid}"


Contender: TypeAlias = Shoal | Kubo

SHOAL = Shoal()
KUBO = Kubo("Kubo, defaults")
_TUNING = {
    "Import.HashFunction": "blake3",
    "Internal.Bitswap.MaxOutstandingBytesPerPeer": 32 * MIB,
    "Provide.Strategy": "roots",
}
KUBO_FLATFS = Kubo("Kubo, tuned, flatfs", ("unixfs-v1-2025",), _TUNING)
"""Its fastest for large files."""
KUBO_PEBBLE = Kubo("Kubo, tuned, pebble", ("unixfs-v1-2025", "pebbleds"), _TUNING)
"""Its fastest for small ones."""
KUBO_SYNCED = Kubo(
    "Kubo, tuned, flatfs, synced",
    KUBO_FLATFS.profiles,
    {**_TUNING, "Datastore.Spec.mounts.0.sync": True},
)
"""As durable as Shoal."""
KUBO_EAGER = Kubo(
    "Kubo, tuned, no search delay",
    KUBO_FLATFS.profiles,
    {**_TUNING, "Internal.Bitswap.ProviderSearchDelay": "1ms"},  # With 0s it finds nobody.
)
UNSYNCED = "Shoal syncs all that it acknowledges. Kubo's flatfs does not, unless it says synced."


def lineup(bench: Bench, *tuned: Kubo) -> list[Contender]:
    """Shoal, Kubo at its defaults, and the tuning that suits the row."""
    others = (KUBO_FLATFS, KUBO_PEBBLE, KUBO_SYNCED) if bench.every_kubo else ()
    return [SHOAL, KUBO, *tuned, *(kubo for kubo in others if kubo not in tuned)]


def speed_over_kubo(result: Result) -> float:
    """Shoal's speed over that of Kubo's fastest configuration, in a result of durations."""
    return min(kubo_medians(result)) / result.median(SHOAL.name)


def kubo_medians(result: Result) -> list[float]:
    return [result.median(name) for name in result.samples if name.startswith("Kubo")]


@contextmanager
def scratch_cluster(bench: Bench, medium: Medium) -> Iterator[Cluster]:
    with bench.folder(medium) as folder:
        cluster = LabCluster(bench.lab, folder=folder) if bench.lab else Cluster(folder=folder)
        try:
            yield cluster
        finally:
            for node in cluster.daemons:
                node.kill()


def require_same(what: str, digest: str, expected: str) -> None:
    if digest != expected:
        raise ClusterError(f"{what} differs from the original")


def require_stored(bench: Bench, node: Daemon, cid: str, original: Path) -> None:
    """Read content back. The caller sees to it that no peer can supply it."""
    if original.is_dir():
        with bench.folder(bench.medium) as folder:
            node.run("get", cid, "-o", folder / "copy")
            digest = digest_of_path(folder / "copy")
    else:
        digest = node.command("cat", cid).digest()
    require_same(f"{cid} on {node.repo}", digest, bench.digest(original))
