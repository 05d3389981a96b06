"""Tells a reader in another process where blocks lie on disk, and fetches those that are missing.

Only the node can use the store's index, but any process of its user can read a pack. A place is
no promise: `gc`, compaction or the user may have changed that file by the time that it is read.
So the reader verifies each block, and asks again if that fails.

A request is a list of `WantedBlock`s, as CBOR in base64. Each answer is a CBOR list of two maps,
both keyed by multihash: the places of blocks, and the bytes of blocks.
"""

import base64
import struct
from collections import deque
from collections.abc import AsyncGenerator, Iterable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

import cbor2

from shoal._store.pointer import Pointer
from shoal.errors import InvalidInput
from shoal_protocol import Buffer, FormatError
from shoal_protocol.formats import DAG_PB, MAX_BLOCK_BYTES, Cid, dagpb

if TYPE_CHECKING:
    from shoal._exchange.session import Session
    from shoal._store.interface import Store

MAX_WANTED = 512
"""So many fit in the one line that a request has on the control port."""
MAX_FETCHED_BLOCKS = 8192
MAX_FETCHED_BYTES = 64 * 1024 * 1024
"""How far one request goes below its wanted blocks."""
MAX_UNDECLARED_BYTES = 4 * 1024 * 1024
"""A request ends early once its blocks have exceeded their declared sizes by this much."""

PLACE_FIELDS = struct.Struct("<QIHH")
"""A place is the offset, the size and the lengths of head and tail; then head, tail and path."""

_LOCATE_BATCH = 2048
_PARENTS_PER_BATCH = 64
_SMALL_PARENT_BYTES = 8192


class WantedBlock(NamedTuple):
    cid: Cid
    size: int | None
    """Of the block and all under it, as its parent declares it."""
    deep: bool = False
    """Whether the blocks under it are wanted too."""

    def has_more_than(self, block_size: int) -> bool:
        """Whether more is wanted than the block itself, which has this size."""
        return self.deep and self.cid.codec == DAG_PB and (self.size or 1 << 63) > block_size


def encode_wanted(wanted: Iterable[WantedBlock]) -> str:
    rows = [(bytes(cid), size, deep) for cid, size, deep in wanted]
    return base64.b64encode(cbor2.dumps(rows)).decode()


def decode_wanted(text: str) -> list[WantedBlock]:
    try:
        return [
            WantedBlock(Cid.from_bytes(cid), None if size is None else int(size), bool(deep))
            for cid, size, deep in cbor2.loads(base64.b64decode(text))
        ]
    except (cbor2.CBORDecodeError, FormatError, TypeError, ValueError) as error:
        raise InvalidInput(f"the list of wanted blocks cannot be read: {error}") from None


def decode_answer(answer: Buffer) -> tuple[dict[bytes, bytes], dict[bytes, bytes]]:
    places, blocks = cbor2.loads(answer)
    return places, blocks


def _answer(pointers: Mapping[bytes, Pointer], blocks: Mapping[bytes, Buffer]) -> bytes:
    places = {
        key: PLACE_FIELDS.pack(offset, size, len(head), len(tail)) + head + tail + path
        for key, (path, offset, size, head, tail) in pointers.items()
    }
    return cbor2.dumps([places, {key: bytes(data) for key, data in blocks.items()}])


async def locate(
    store: "Store", wanted: list[WantedBlock], limit: int
) -> AsyncGenerator[Buffer, None]:
    """Looks for about `limit` blocks, and never for more than three times as many.

    The children of a small block come next, even past the limit, since a reader needs a shard's
    entries or a small file's parts along with it. Those of a large block come last.
    """
    later, sooner, count = deque(wanted), deque[WantedBlock](), 0
    while (sooner and count < 2 * limit) or (later and count < limit):
        batch = _next_batch(sooner or later, min(limit, _LOCATE_BATCH))
        count += len(batch)
        pointers = await store.pointers([each.cid for each in batch])
        yield _answer(pointers, {})
        sizes = {
            each.cid: place.size
            for each in batch
            if (place := pointers.get(each.cid.multihash)) and each.has_more_than(place.size)
        }
        small = [cid for cid in sizes if sizes[cid] <= _SMALL_PARENT_BYTES]
        if small and count + len(sooner) < 2 * limit:
            for block in await store.read(small):
                sooner.extend(_children(block or b""))
        for cid in sizes:
            if sizes[cid] > _SMALL_PARENT_BYTES and count + len(later) < limit:
                later.extend(_children((await store.read([cid]))[0] or b""))


def _next_batch(waiting: deque[WantedBlock], most: int) -> list[WantedBlock]:
    """At most an eighth of `most` may have children, which leaves room for those."""
    batch, parents = list[WantedBlock](), min(_PARENTS_PER_BATCH, 1 + most // 8)
    while waiting and len(batch) < most and parents:
        batch.append(waiting.popleft())
        parents -= batch[-1].has_more_than(0)
    return batch


async def fetch(
    session: "Session", wanted: list[WantedBlock], send_held: bool, send_fetched: bool
) -> AsyncGenerator[Buffer, None]:
    """Gives the place of each block, once it is stored.

    With `send_held`, it gives every block's bytes too; with `send_fetched`, those of the blocks
    that it has fetched. The bytes of a block that has no place are sent in any case.
    """
    store = session.exchange.store
    blocks_left, bytes_left = MAX_FETCHED_BLOCKS, MAX_FETCHED_BYTES
    undeclared = 0
    with session.fetch(ordered=True) as queue:
        while (wanted or len(queue)) and undeclared <= MAX_UNDECLARED_BYTES:
            held = await store.pointers([each.cid for each in wanted]) if wanted else {}
            for each in wanted:
                place = held.get(each.cid.multihash)
                must_read = send_held or not place or each.has_more_than(place.size)
                hint = each.size if each.size and each.size <= MAX_BLOCK_BYTES else None
                queue.add(each.cid, (each, place), hint, must_read)
            blocks_left -= len(wanted)
            taken, wanted = await queue.take(), []
            unplaced = [cid for (_, place), cid, _ in taken if send_held or not place]
            pointers, blocks = await store.pointers(unplaced) if unplaced else {}, {}
            for (each, place), cid, data in taken:
                key = cid.multihash
                if place:
                    pointers.setdefault(key, place)
                if data is None:
                    continue
                undeclared += max(0, len(data) - (each.size or len(data)))
                if send_held or key not in pointers or (send_fetched and not place):
                    blocks[key] = data
                if each.has_more_than(len(data)):
                    for child in _children(data):
                        bytes_left -= min(child.size or MAX_BLOCK_BYTES, MAX_BLOCK_BYTES)
                        if len(wanted) < blocks_left and bytes_left > 0:
                            wanted.append(child)
            yield _answer(pointers, blocks)


def _children(block: Buffer) -> list[WantedBlock]:
    """A malformed block has none. Its reader will say what is wrong with it."""
    with suppress(FormatError):
        return [WantedBlock(cid, size, True) for cid, _, size in dagpb.decode(block).links]
    return []
