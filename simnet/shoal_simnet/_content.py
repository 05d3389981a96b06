"""Test content, and digests to check that it arrived unchanged."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

from blake3 import blake3

from shoal._settings import MIB


def random_chunks(size: int, seed: int = 0) -> Iterator[bytes]:
    """Bytes that neither repeat nor compress. BLAKE3 makes them faster than `random` does."""
    stream = blake3(f"{seed}/{size}".encode())
    for offset in range(0, size, MIB):
        yield stream.digest(min(MIB, size - offset), seek=offset)


def write_random(path: Path, size: int, seed: int = 0) -> None:
    with path.open("wb") as file:
        file.writelines(random_chunks(size, seed))


def digest_of_chunks(chunks: Iterable[bytes]) -> str:
    hasher = blake3()
    for chunk in chunks:
        hasher.update(chunk)
    return hasher.hexdigest()


def digest_of_stream(stream: IO[bytes]) -> str:
    return digest_of_chunks(iter(lambda: stream.read(MIB), b""))


def digest_of_path(path: Path) -> str:
    """The digest of a file's bytes, or of all the names and bytes in a folder."""
    if path.is_dir():
        entries = sorted(path.iterdir())
        return digest_of_chunks(f"{e.name}/{digest_of_path(e)}/".encode() for e in entries)
    with path.open("rb") as file:
        return digest_of_stream(file)
