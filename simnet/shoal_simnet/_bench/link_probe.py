"""Measures a link with plain TCP. This module is also the program that runs at each end.

python -m shoal_simnet._bench.link_probe IP              serves one client; prints `ready PORT`
python -m shoal_simnet._bench.link_probe IP PORT SIZE    prints the round trip and the rate
"""

import socket
import statistics
import sys
import time
from pathlib import Path
from typing import NamedTuple

from shoal_simnet._real.process import Command, Machine, Process, started

PINGS = 9
TIMEOUT_SECONDS = 30.0
PIECE_BYTES = 65_536


class LinkSpeed(NamedTuple):
    round_trip_seconds: float
    bytes_per_second: float


class _ProbeServer(Process):
    def start(self) -> None:
        self._spawn(_command(self.machine, self.machine.ip))
        self.port = self._await_output("ready").split()[1]


def measure_link(folder: Path, sender: Machine, receiver: Machine, size: int) -> LinkSpeed:
    """Send twice `size` bytes. The rate is that of the second half, after TCP's slow start."""
    with started(_ProbeServer(folder / "probe", sender)) as server:
        output = _command(receiver, sender.ip, server.port, size).run()
    return LinkSpeed(*map(float, output.split()))


def _command(machine: Machine, *args: object) -> Command:
    return Command(*machine.prefix, sys.executable, "-m", __name__, *args)


def _serve(ip: str) -> None:
    with socket.create_server((ip, 0)) as server:
        print("ready", server.getsockname()[1], flush=True)
        with server.accept()[0] as client:
            for _ in range(PINGS):
                client.sendall(client.recv(1))
            client.recv(1)
            while True:  # Until the client has had enough, and leaves.
                client.sendall(bytes(PIECE_BYTES))


def _probe(ip: str, port: int, size: int) -> LinkSpeed:
    with socket.create_connection((ip, port)) as server:
        round_trips = []
        for _ in range(PINGS):
            server.sendall(b"?")
            round_trips.append(_time_to_receive(server, 1))
        server.sendall(b"!")
        _time_to_receive(server, size)
        return LinkSpeed(statistics.median(round_trips), size / _time_to_receive(server, size))


def _time_to_receive(server: socket.socket, size: int) -> float:
    began = time.perf_counter()
    while size:
        piece = server.recv(min(size, PIECE_BYTES))
        if not piece:
            raise ConnectionError("the probe's server closed the connection")
        size -= len(piece)
    return time.perf_counter() - began


if __name__ == "__main__":
    socket.setdefaulttimeout(TIMEOUT_SECONDS)
    if len(sys.argv) == 2:
        _serve(sys.argv[1])
    else:
        print(*_probe(sys.argv[1], int(sys.argv[2]), int(sys.argv[3])))
