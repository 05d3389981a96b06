"""A list that keeps all but its newest items in a temporary file. All of this blocks."""

import pickle
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import IO, Generic, TypeVar

T = TypeVar("T")

CHUNK_ITEMS = 2048


class Spool(Generic[T]):
    def __init__(self, folder: bytes) -> None:
        """The file is made in `folder` when it is first needed, and has no name."""
        self._folder = folder
        self._file: IO[bytes] | None = None
        self._offsets: list[int] = []
        self._newest: list[T] = []

    def append(self, item: T) -> None:
        self._newest.append(item)
        if len(self._newest) >= CHUNK_ITEMS:
            self._file = self._file or tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
            self._offsets.append(self._file.tell())
            pickle.dump(self._newest, self._file)
            self._newest = []

    def extend(self, items: Iterable[T]) -> None:
        for item in items:
            self.append(item)

    def chunks(self) -> Iterator[list[T]]:
        """The items in groups, newest first. Append nothing after this."""
        yield self._newest[::-1]
        for offset in reversed(self._offsets):
            assert self._file
            self._file.seek(offset)
            yield pickle.load(self._file)[::-1]

    def close(self) -> None:
        if self._file:
            with suppress(OSError):  # Buffered items may not fit on the disk, and are not needed.
                self._file.close()
