"""Seekable files that fetch only the blocks that are read."""

import errno
import os
from collections.abc import Awaitable, Callable

MIN_READ_AHEAD_BYTES = 64 * 1024
MAX_READ_AHEAD_BYTES = 8 * 1024 * 1024


class File:
    """A file open for reading, from `Node.open` or `Client.open`."""

    def __init__(self, size: int, read_range: Callable[[int, int], Awaitable[bytes]]) -> None:
        self.size = size
        self._read_range = read_range
        self._position = 0
        self._buffer = b""
        self._buffer_start = 0
        self._read_ahead = 0

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        """As for any file. It costs nothing until the next read."""
        bases = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self.size}
        if whence not in bases or bases[whence] + offset < 0:
            raise OSError(errno.EINVAL, os.strerror(errno.EINVAL))
        self._position = bases[whence] + offset
        return self._position

    async def read(self, size: int = -1) -> bytes:
        """`size` bytes, or fewer at the end of the file. By default, all that is left."""
        start = self._position
        end = self.size if size < 0 else min(self.size, start + size)
        skip = start - self._buffer_start
        sequential = bool(self._buffer) and 0 <= skip <= len(self._buffer)
        data = self._buffer[skip : end - self._buffer_start] if sequential else b""
        if (missing := end - start - len(data)) > 0:
            # Read ahead only after sequential reads, so that random reads fetch nothing extra.
            doubled = max(MIN_READ_AHEAD_BYTES, min(MAX_READ_AHEAD_BYTES, 2 * self._read_ahead))
            self._read_ahead = doubled if sequential else 0
            offset = end - missing
            fresh = await self._read_range(offset, max(missing, self._read_ahead))
            data += fresh[:missing]
            self._buffer = fresh[-MAX_READ_AHEAD_BYTES:]
            self._buffer_start = offset + len(fresh) - len(self._buffer)
        self._position += len(data)
        return data
