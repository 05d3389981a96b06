"""libtorrent as a contender."""

import importlib.util
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Self

from shoal_simnet._bench import torrent_peer
from shoal_simnet._bench.harness import Bench, Medium, Sample
from shoal_simnet._bench.meter import Meter, read_into_cache
from shoal_simnet._content import digest_of_path
from shoal_simnet._real.process import LOOPBACK, ClusterError, Command, Process, wait_for

NAME = "libtorrent"
NOTE = "libtorrent is timed from its first byte, and neither encrypts nor syncs."
DOWNLOAD_SECONDS = 3600.0


class _TorrentPeer(Process):
    addr: str

    def __init__(self, bench: Bench, folder: Path) -> None:
        super().__init__(folder, bench.lan.machine() if bench.lan else LOOPBACK)

    def start(self, torrent: Path, folder: Path, rate: int, peers: Sequence[Self]) -> None:
        program = (*self.machine.prefix, sys.executable, "-m", torrent_peer.__name__)
        addrs = (peer.addr for peer in peers)
        self._spawn(Command(*program, torrent, folder, rate, self.machine.ip, *addrs))
        self.addr = f"{self.machine.ip}:{self._await_output('ready').split()[1]}"

    def begin(self) -> None:
        self._signal(signal.SIGUSR1)

    def first_and_last_byte(self) -> tuple[float, float]:
        *_, first, last = self._await_output("done", DOWNLOAD_SECONDS).split()
        return float(first), float(last)


class Seeder:
    """Seeds one file for repeated downloads. `rate` limits each peer's upload and download."""

    def __init__(self, bench: Bench, original: Path, folder: Path, rate: int) -> None:
        self._bench = bench
        self._original = original
        self._rate = rate
        self._torrent = folder / "file.torrent"
        self.peer = _TorrentPeer(bench, folder / "seeder")

    def start(self) -> None:
        torrent_peer.make_torrent(self._original, self._torrent)
        self.peer.start(self._torrent, self._original.parent, self._rate, ())

    def download(self, medium: Medium, receivers: int = 1) -> Sample:
        """Time a download, from the first byte at any receiver until all have finished.

        Each receiver connects to the seeder and to all the other receivers.
        """
        with self._bench.folder(medium) as folder, ExitStack() as stack:
            peers = [_TorrentPeer(self._bench, folder / f"peer{n}") for n in range(receivers)]
            for number, peer in enumerate(peers):
                stack.callback(peer.kill)
                peer.start(self._torrent, peer.repo, self._rate, [self.peer, *peers[:number]])
            read_into_cache(self._original)
            meter = Meter(self.peer, *peers)
            for peer in peers:
                peer.begin()
            firsts, lasts = zip(*(peer.first_and_last_byte() for peer in peers), strict=True)
            sample = meter.sample(max(lasts) - min(firsts))
            for peer in peers:
                self._await_copy(peer.repo / self._original.name)
        return sample

    def _await_copy(self, copy: Path) -> None:
        """Wait for the file: libtorrent reports completion before its last writes finish.

        This wait is not included in its time.
        """
        expected = self._bench.digest(self._original)
        wait_for(
            lambda: copy.exists() and digest_of_path(copy) == expected,
            "libtorrent's copy to match the original",
        )


@contextmanager
def seeding(bench: Bench, original: Path, rate: int = 0) -> Iterator[Seeder]:
    if importlib.util.find_spec("libtorrent") is None:
        raise ClusterError("this row needs libtorrent: pip install libtorrent")
    with bench.folder() as folder:
        seeder = Seeder(bench, original, folder, rate)
        try:
            seeder.start()
            yield seeder
        finally:
            seeder.peer.kill()
