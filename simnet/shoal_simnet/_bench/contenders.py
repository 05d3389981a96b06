"""One interface to Shoal and Kubo, so that a benchmark does the same work with both."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

from shoal._settings import MIB
from shoal_simnet._bench.harness import Bench, Result
from shoal_simnet._real import Cluster, Command, Daemon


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
        """Add `content`, wait until it is announced in the DHT, and return its CID."""
        return node.add(content, "--wait")

    def peers(self, node: Daemon) -> str:
        return node.run("peers", "--json").decode()

    def children(self, node: Daemon, cid: str) -> dict[str, str]:
        """The CID of each entry of a folder, by name."""
        entries = json.loads(node.run("ls", cid, "--json"))["entries"]
        return {entry["name"]: entry["cid"] for entry in entries}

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

    def children(self, node: Daemon, cid: str) -> dict[str, str]:
        lines = node.run("ls", "--size=false", "--resolve-type=false", cid).decode().splitlines()
        return {name.rstrip("/"): child for child, name in map(str.split, lines)}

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
"""Kubo's fastest configuration for large files."""
KUBO_PEBBLE = Kubo("Kubo, tuned, pebble", ("unixfs-v1-2025", "pebbleds"), _TUNING)
"""Kubo's fastest configuration for small files."""
KUBO_SYNCED = Kubo(
    "Kubo, tuned, flatfs, synced",
    KUBO_FLATFS.profiles,
    {**_TUNING, "Datastore.Spec.mounts.0.sync": True},
)
"""Kubo with fsync turned on, which makes it as durable as Shoal."""
KUBO_NO_DELAY = Kubo(
    "Kubo, tuned, no search delay",
    KUBO_FLATFS.profiles,
    {**_TUNING, "Internal.Bitswap.ProviderSearchDelay": "1ms"},  # 0s finds no providers.
)
SYNC_NOTE = "Shoal syncs all that it acknowledges. Kubo's flatfs does not, unless it says synced."


def with_kubos(bench: Bench, *tuned: Kubo) -> list[Contender]:
    """The contenders of a row: Shoal, Kubo at its defaults, and the `tuned` Kubos."""
    others = (KUBO_FLATFS, KUBO_PEBBLE, KUBO_SYNCED) if bench.every_kubo else ()
    return [SHOAL, KUBO, *tuned, *(kubo for kubo in others if kubo not in tuned)]


def speed_over_kubo(result: Result) -> float:
    """How many times faster Shoal is than the fastest Kubo. The samples must be durations."""
    return min(kubo_medians(result)) / result.median(SHOAL.name)


def kubo_medians(result: Result) -> list[float]:
    return [result.median(name) for name in result.samples if name.startswith("Kubo")]
