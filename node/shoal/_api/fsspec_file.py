"""The files that `shoal://` opens."""

import errno
import io
import os
import sys
import threading
from typing import Any

from shoal._reader.reader import Reader
from shoal._reader.tree import TreeEntry
from shoal.errors import ShoalError
from shoal_protocol.formats import RAW

BUFFER_BYTES = 16 * 1024
DEFAULT_BLOCK_BYTES = 1024 * 1024


def _undone_on_failure(read: Any) -> Any:
    """A buffered file drops the bytes that a failed read had taken from its buffer. A read that
    stalls is worth trying again, so this puts the position back."""

    def guarded(self: "ShoalFile", *args: Any) -> Any:
        with self._lock:
            start = self._begin_read()
            try:
                return read(self, *args)
            except (ShoalError, KeyboardInterrupt):
                io.BufferedReader.seek(self, start)
                raise

    return guarded


class ShoalFile(io.BufferedReader):
    """A buffered file, with the attributes that fsspec's own code expects of a file.

    fsspec's `AbstractBufferedFile` is not its base, since that reads lines in Python, and has
    neither `peek` nor `read1`.
    """

    mode = "rb"
    read = _undone_on_failure(io.BufferedReader.read)
    read1 = _undone_on_failure(io.BufferedReader.read1)
    readinto1 = _undone_on_failure(io.BufferedReader.readinto1)
    readinto = _undone_on_failure(io.BufferedReader.readinto)
    readline = _undone_on_failure(io.BufferedReader.readline)
    readlines = _undone_on_failure(io.BufferedReader.readlines)

    def __init__(
        self,
        fs: Any,
        path: str,
        reader: Reader,
        file: TreeEntry,
        block_size: int | None,
        may_be_wrapped: bool,
    ) -> None:
        """`may_be_wrapped` is for a caller such as `blockcache::`, which then sets `cache`."""
        raw: Any = None
        if file.cid.codec == RAW:
            block = reader.whole_block(file, keep=may_be_wrapped)
            if may_be_wrapped:
                file = file._replace(size=len(block))
            else:
                raw, self.size = _WholeFile(block), len(block)
        if raw is None:
            raw, self.size = _FileRanges(reader, file), file.size
        super().__init__(raw, BUFFER_BYTES)
        self._lock = threading.RLock()
        self.fs, self.path, self._reader, self._file = fs, path, reader, file
        self.blocksize = block_size if isinstance(block_size, int) else DEFAULT_BLOCK_BYTES

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        with self._lock:
            return super().seek(offset, whence)

    @property
    def cache(self) -> Any:
        """One of fsspec's caches, through which all reads then go. Shoal itself needs none."""
        return getattr(self.raw, "cache", None)

    @cache.setter
    def cache(self, cache: Any) -> None:
        if isinstance(self.raw, _FileRanges):
            self.raw.cache = cache

    @property
    def closed(self) -> bool:
        return self.raw.closed

    @closed.setter
    def closed(self, value: bool) -> None:
        """`blockcache::` sets this, after it has closed the file."""

    @property
    def details(self) -> dict[str, Any]:
        return {"name": self.path, "size": self.size, "type": "file", "cid": str(self._file.cid)}

    @property
    def full_name(self) -> str:
        return str(self.fs.unstrip_protocol(self.path))

    def info(self) -> dict[str, Any]:
        return self.details

    def __reduce__(self) -> tuple[Any, ...]:
        """By a path from a CID, so that a name which is published anew cannot change the file."""
        return _reopen, (self.fs, self._file.path, self.path, self.tell())

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        return self.__reduce__()

    def __repr__(self) -> str:
        return f"<ShoalFile {self.path}>"

    def _begin_read(self) -> int:
        """Gives the position at which the calling thread's read starts."""
        return super().tell()

    def _fetch_range(self, start: int, end: int) -> bytes:
        return self._reader.read(self._file, start, end)


class PairedSeeksFile(ShoalFile):
    """A file whose reads start where their own thread has sought, whatever others did meanwhile.

    DuckDB's threads share a file, and each seeks and then reads with no lock around the pair. On
    an ordinary Python file, that gives wrong rows with no error. Only a pair that involves a thread
    of native code is kept together. Python's own threads share one position, as in any file.
    """

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self._unread_seeks: dict[int, tuple[int, bool]] = {}
        """By thread: the position, and whether the thread is native."""

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        is_native = sys._getframe().f_back is None
        with self._lock:
            position = super().seek(offset, whence)
            if not is_native:
                self._unread_seeks = {key: at for key, at in self._unread_seeks.items() if at[1]}
            self._unread_seeks[threading.get_ident()] = position, is_native
        return position

    def tell(self) -> int:
        sought = self._unread_seeks.get(threading.get_ident())
        return sought[0] if sought else super().tell()

    def _begin_read(self) -> int:
        if sought := self._unread_seeks.pop(threading.get_ident(), None):
            return io.BufferedReader.seek(self, sought[0])
        self._unread_seeks.clear()  # This thread takes over from whoever has sought.
        return super()._begin_read()


def file_class() -> type[ShoalFile]:
    return PairedSeeksFile if "duckdb" in sys.modules else ShoalFile


def _reopen(fs: Any, fixed_path: str, path: str, position: int) -> ShoalFile:
    file: ShoalFile = fs.open(fixed_path)
    file.path = path
    file.seek(position)
    return file


class _WholeFile(io.BytesIO):
    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        """BytesIO would go to the start where a real file fails."""
        return super().seek(_sought(offset, whence, self.tell(), self.size))

    @property
    def size(self) -> int:
        return len(self.getvalue())


def _sought(offset: int, whence: int, position: int, size: int) -> int:
    base = {os.SEEK_SET: 0, os.SEEK_CUR: position, os.SEEK_END: size}.get(whence)
    if base is None or base + offset < 0:
        raise OSError(errno.EINVAL, os.strerror(errno.EINVAL))
    return base + offset


class _FileRanges(io.RawIOBase):
    def __init__(self, reader: Reader, file: TreeEntry) -> None:
        self._reader, self._file, self._position = reader, file, 0
        self.size = file.size
        self.cache: Any = None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = _sought(offset, whence, self._position, self.size)
        return self._position

    def readall(self) -> bytes:
        if self.cache is None:
            data = self._reader.read(self._file, self._position, self.size)
        else:
            [data] = self._pieces(self.size)
        self._position += len(data)
        return data

    def readinto(self, buffer: Any) -> int:
        # A read of this size only fills the buffer. It ends with the block that it starts in, so
        # that no further block is fetched for bytes that nobody has asked for.
        one_block = len(buffer) <= BUFFER_BYTES
        view, count = memoryview(buffer).cast("B"), 0
        for piece in self._pieces(self._position + len(view), one_block):
            view[count : count + len(piece)] = piece
            count += len(piece)
        self._position += count
        return count

    def close(self) -> None:
        if close_cache := getattr(self.cache, "close", None):
            close_cache()
        self.cache = None
        super().close()

    def _pieces(self, end: int, one_block: bool = False) -> Any:
        if self.cache is not None:
            return [self.cache._fetch(self._position, min(end, self.size))]
        return self._reader.pieces(self._file, self._position, end, one_block)
