"""Cutting an open file as `publish` does. All of this blocks."""

from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor

from shoal._platform.files import read_at
from shoal_protocol.formats.chunker import ContentDefined

CHUNKER = ContentDefined()


def chunks_of(descriptor: int) -> Generator[list[memoryview], None, None]:
    """The file's chunks, a few at a time.

    Finding the cuts takes as long as hashing, and neither holds the GIL. So in a large file, a
    second thread reads and cuts the next piece while the caller hashes the last.
    """
    chunks, is_last = _cut_at(descriptor, offset := 0)
    if not is_last:
        with ThreadPoolExecutor(1, "shoal-cut") as cutter:
            while not is_last:
                offset += sum(map(len, chunks))
                upcoming = cutter.submit(_cut_at, descriptor, offset)
                yield chunks
                chunks, is_last = upcoming.result()
    yield chunks


def _cut_at(descriptor: int, offset: int) -> tuple[list[memoryview], bool]:
    """Reading the uncut end of the last piece again costs less than joining the two."""
    data = read_at(descriptor, CHUNKER.read_size, offset)
    is_last = len(data) < CHUNKER.read_size
    return CHUNKER.cut(memoryview(data), final=is_last)[0], is_last
