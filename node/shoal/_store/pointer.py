"""Blocks that lie in a file which a download has written, and which now belongs to the user."""

from contextlib import suppress
from typing import NamedTuple

from shoal._platform.files import opened
from shoal._store.disk.disk import Disk
from shoal._store.disk.failures import is_gone
from shoal_protocol import Buffer, FormatError
from shoal_protocol.formats import multihash


class Pointer(NamedTuple):
    """Where a block's bytes lie."""

    path: bytes
    """Relative. In an output it starts with a slash, or is empty for the output itself."""
    offset: int
    size: int
    head: bytes = b""
    """A dag-pb leaf is `head`, then the file's bytes, then `tail`."""
    tail: bytes = b""


def read_pointer(disk: Disk, path: bytes, key: bytes, pointer: Pointer) -> bytes | None:
    """The block, or None if the file no longer holds it. Raises OSError if that cannot be told."""
    try:
        with opened(path) as descriptor:
            block = disk.read(descriptor, pointer.size, pointer.offset)
    except OSError as error:
        if is_gone(error):
            return None
        raise
    if pointer.head:
        block = b"".join((pointer.head, block, pointer.tail))
    return block if block_matches(key, block) else None


def block_matches(key: bytes, block: Buffer) -> bool:
    with suppress(FormatError):
        return multihash.matches(key, block)
    return False
