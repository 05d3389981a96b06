"""What Shoal's and Kubo's daemons have in common."""

from abc import ABC, abstractmethod
from pathlib import Path

from shoal_simnet._real.process import Command, Process


class Daemon(Process, ABC):
    peer_id: str
    addr: str
    """Its multiaddr, ending in /p2p/ID."""
    http: str
    """The URL of its gateway."""

    @abstractmethod
    def start(self) -> None:
        """Returns once it is ready. It keeps its identity and content from run to run."""

    @abstractmethod
    def command(self, *args: object) -> Command:
        """Its program with these arguments, set to work on this repo."""

    def restart(self) -> None:
        self.stop()
        self.start()

    def run(self, *args: object, input: bytes = b"", timeout: float = 600.0) -> bytes:
        """The output of its program, given these arguments; raises ClusterError if that fails."""
        return self.command(*args).run(input=input, timeout=timeout)

    def add(self, content: bytes | Path, *flags: str) -> str:
        """Store bytes, a file or a tree. Gives the CID."""
        if isinstance(content, bytes):
            return self.run("add", *flags, "-", input=content).decode().strip()
        return self.run("add", *flags, content).decode().strip()

    def read(self, cid: str) -> bytes:
        """A file's bytes, from its store or from the network."""
        return self.run("cat", cid)
