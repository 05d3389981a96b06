"""The best that this machine can do: each step of a transfer, timed alone and without Shoal."""

import os
import socket
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from blake3 import blake3
from cryptography.hazmat.primitives.ciphers.aead import AESGCM, ChaCha20Poly1305

from shoal._settings import MIB
from shoal_simnet._bench.harness import Bench, Medium, Sample, require_same
from shoal_simnet._bench.meter import Meter
from shoal_simnet._content import digest_of_path
from shoal_simnet._real import Command

NOISE_FRAME_BYTES = 65_519
TAG_BYTES = 16


def tcp_copy(bench: Bench, medium: Medium, original: Path) -> Sample:
    """Time a copy over loopback TCP into a file, including the fsync of that file."""
    with (
        bench.folder(medium) as folder,
        socket.create_server(("127.0.0.1", 0)) as server,
        ThreadPoolExecutor(1) as pool,
    ):
        meter = Meter()
        with socket.create_connection(server.getsockname()) as receiver:
            sent = pool.submit(_send, server, original)
            _receive(receiver, folder / "copy")
        sent.result()
        sample = meter.sample()
        require_same("the TCP copy", digest_of_path(folder / "copy"), bench.digest(original))
    return sample


def cp_and_sync(bench: Bench, medium: Medium, original: Path) -> Sample:
    with bench.folder(medium) as folder:
        meter = Meter()
        meter.run(Command("cp", "--reflink=never", original, folder / "copy"))
        meter.run(Command("sync", folder / "copy"))
        sample = meter.sample()
        require_same("the copy", digest_of_path(folder / "copy"), bench.digest(original))
    return sample


def cipher(kind: type[ChaCha20Poly1305 | AESGCM], size: int) -> Sample:
    seal, nonce = kind(os.urandom(32)).encrypt_into, bytes(12)
    sealed = bytearray(NOISE_FRAME_BYTES + TAG_BYTES)
    return _repeat(lambda frame: seal(nonce, frame, None, sealed), NOISE_FRAME_BYTES, size)


def hashing(size: int) -> Sample:
    return _repeat(lambda block: blake3(block).digest(), MIB, size)


def _repeat(work: Callable[[bytes], object], piece_size: int, size: int) -> Sample:
    piece, meter = os.urandom(piece_size), Meter()
    for _ in range(0, size, piece_size):
        work(piece)
    return meter.sample()


def _send(server: socket.socket, original: Path) -> None:
    with server.accept()[0] as sender, original.open("rb") as file:
        sender.sendfile(file)


def _receive(receiver: socket.socket, path: Path) -> None:
    buffer = memoryview(bytearray(MIB))
    with path.open("wb") as file:
        while size := receiver.recv_into(buffer):
            file.write(buffer[:size])
        file.flush()
        os.fsync(file.fileno())
