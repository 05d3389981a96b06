"""Where a file is cut into leaves. The cuts depend on the bytes alone, not on how they arrive."""

from dataclasses import dataclass
from typing import ClassVar

KIB = 1024
MIB = 1024 * KIB

MIN_CHUNK_BYTES = KIB
_MAX_CHUNKS_PER_READ = 1024


@dataclass(frozen=True)
class Fixed:
    size: int

    @property
    def read_size(self) -> int:
        """How many bytes to offer at a time, so that few of them need copying."""
        return max(1, min(MIB // self.size, _MAX_CHUNKS_PER_READ)) * self.size

    def cut(self, data: memoryview, final: bool) -> tuple[list[memoryview], "Chunker"]:
        """The chunks at the front of `data`, and the chunker for what follows them."""
        end = len(data) if final else len(data) - len(data) % self.size
        return [data[start : start + self.size] for start in range(0, end, self.size)], self


@dataclass(frozen=True)
class Auto:
    """The smallest power of two, 4 KiB to 1 MiB, that makes at most 32 chunks.

    Every file over 16 MiB gets 1 MiB chunks, so at most 16 MiB of a stream must be buffered
    before the chunk size is known.
    """

    read_size: ClassVar[int] = MIB
    chunks: ClassVar[int] = 32

    def cut(self, data: memoryview, final: bool) -> tuple[list[memoryview], "Chunker"]:
        size = 4 * KIB
        while size < MIB and size * self.chunks < len(data):
            size *= 2
        return Fixed(size).cut(data, final) if final or size == MIB else ([], self)


@dataclass(frozen=True)
class ContentDefined:
    """FastCDC 2020. An edit moves only the cuts next to it. Changing a number changes CIDs."""

    read_size: ClassVar[int] = 4 * MIB
    min_size: ClassVar[int] = 64 * KIB

    def cut(self, data: memoryview, final: bool) -> tuple[list[memoryview], "Chunker"]:
        if final and 0 < len(data) <= self.min_size:
            return [data], self
        from pyfastcdc import FastCDC

        cutter = FastCDC(256 * KIB, min_size=self.min_size, max_size=MIB, normalized_chunking=1)
        chunks = [data[at.offset : at.offset + at.length] for at in cutter.cut_buf(data)]
        # The last chunk ends only because the data does. Hold it back until more data comes.
        return (chunks if final else chunks[:-1]), self


Chunker = Fixed | Auto | ContentDefined
