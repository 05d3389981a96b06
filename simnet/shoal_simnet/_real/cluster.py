"""A group of daemons that connect to each other and are stopped together."""

import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, Self

from shoal_simnet._real.kubo import KuboProcess
from shoal_simnet._real.process import LOOPBACK, Daemon, Machine
from shoal_simnet._real.shoal import ShoalProcess

STARTS_AT_ONCE = 4


class Cluster:
    """Real processes on loopback. `with Cluster(3) as cluster:` starts three Shoal nodes.

    Repos and logs go into `folder` and stay there; without one, they are deleted at the end.
    Indexing gives the Shoal nodes, also those that have ended; Kubo nodes are in `kubos`.
    A new node joins through the first that is running, unless `bootstrap` names others.
    """

    def __init__(self, size: int = 0, folder: Path | str | None = None) -> None:
        self.nodes: list[ShoalProcess] = []
        self.kubos: list[KuboProcess] = []
        self._size = size
        self._temporary = folder is None
        self.folder = Path(tempfile.mkdtemp(prefix="shoal-cluster-") if folder is None else folder)

    def __enter__(self) -> Self:
        try:
            self.add_nodes(self._size)
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __len__(self) -> int:
        return len(self.nodes)

    def __iter__(self) -> Iterator[ShoalProcess]:
        return iter(self.nodes)

    def __getitem__(self, index: int) -> ShoalProcess:
        return self.nodes[index]

    @property
    def daemons(self) -> list[Daemon]:
        """The Shoal nodes, then the Kubo nodes."""
        return [*self.nodes, *self.kubos]

    def add_node(
        self,
        *flags: str,
        bootstrap: Sequence[Daemon | str] | None = None,
        env: Mapping[str, str] | None = None,
    ) -> ShoalProcess:
        """Start a Shoal node. `flags` go to `shoal daemon`."""
        return self.add_nodes(1, *flags, bootstrap=bootstrap, env=env)[0]

    def add_nodes(
        self,
        count: int,
        *flags: str,
        bootstrap: Sequence[Daemon | str] | None = None,
        env: Mapping[str, str] | None = None,
    ) -> list[ShoalProcess]:
        """Like `add_node`, but starts `count` nodes, several at a time."""
        if count > 1 and bootstrap is None and not self._addrs(None):
            return [self.add_node(*flags, env=env), *self.add_nodes(count - 1, *flags, env=env)]
        addrs = self._addrs(bootstrap)
        repos = [self.folder / f"node{len(self.nodes) + n}" for n in range(count)]
        nodes = [
            ShoalProcess(repo, bootstrap=addrs, flags=flags, env=env, machine=self._new_machine())
            for repo in repos
        ]
        self.nodes += nodes
        with ThreadPoolExecutor(STARTS_AT_ONCE) as pool:
            list(pool.map(ShoalProcess.start, nodes))
        return nodes

    def add_kubo(
        self, *, bootstrap: Sequence[Daemon | str] | None = None, **options: Any
    ) -> KuboProcess:
        """Start a Kubo node. `options` go to `KuboProcess`."""
        repo = self.folder / f"kubo{len(self.kubos)}"
        addrs = self._addrs(bootstrap)
        kubo = KuboProcess(repo, bootstrap=addrs, machine=self._new_machine(), **options)
        self.kubos.append(kubo)
        kubo.start()
        return kubo

    def close(self) -> None:
        """Stop every node."""
        for node in self.daemons:
            if self._temporary:
                node.kill()  # Its repo is about to be deleted, so it need not save anything.
            else:
                node.ask_to_stop()
        for node in self.daemons:
            node.stop()
        if self._temporary:
            shutil.rmtree(self.folder, ignore_errors=True)

    def _new_machine(self) -> Machine:
        return LOOPBACK

    def _addrs(self, bootstrap: Sequence[Daemon | str] | None) -> list[str]:
        if bootstrap is None:
            bootstrap = [node for node in self.daemons if node.running][:1]
        return [peer if isinstance(peer, str) else peer.addr for peer in bootstrap]
