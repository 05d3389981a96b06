"""What the rest of a node needs from storage. The disk provides it, and so does memory.

Block bytes are keyed by multihash; pins and links by codec and multihash. An identity CID
carries its block, and the empty block needs no storing: every store holds both from the start.
"""

from collections.abc import AsyncIterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypedDict, Unpack

from shoal._runtime import Emitter
from shoal._store.checkouts.registry import Checkouts
from shoal._store.pointer import Pointer
from shoal_protocol import Buffer
from shoal_protocol.formats import Block, Cid


@dataclass(frozen=True)
class PinRecord:
    cid: Cid
    name: str
    size: int | None
    """Of the content, as its pinner stated it."""
    created: float
    expires: float | None
    manifests: tuple[Cid, ...]
    automatic: bool = False
    """Only `publish` has asked for it, so `publish` may remove it once its version is too old."""


class PinDetails(TypedDict, total=False):
    name: str
    size: int | None
    ttl: float | None
    manifests: Sequence[Cid]
    automatic: bool


@dataclass(frozen=True)
class Usage:
    used_bytes: int
    blocks: int
    pins: int
    quota_bytes: int | None
    corrupt_blocks: int
    """Dropped since the store opened, for failing their hash."""


@dataclass
class GcReport:
    """What a collection did or, in a dry run, would do."""

    blocks: int = 0
    freed_bytes: int = 0
    packs_removed: int = 0
    packs_compacted: int = 0
    copied_bytes: int = 0


@dataclass(frozen=True)
class FsckReport:
    blocks: int
    checked_bytes: int
    bad_blocks: tuple[Cid, ...]
    """Those that failed their hash or whose file is gone, as raw CIDs; the first thousand."""
    damaged_pins: tuple[PinRecord, ...]
    """Those that lack a block, whenever it was lost."""
    repairs: tuple[str, ...]
    """What was wrong and has been mended from what the repo holds."""
    unreadable_blocks: int = 0
    """Those that could not be checked, as when permission is denied. They are kept."""
    read_errors: tuple[str, ...] = ()
    """Why, each naming a file."""
    unchecked_pins: tuple[tuple[PinRecord, str], ...] = ()
    """Those that are known neither to be whole nor to be damaged, each with the reason."""

    @property
    def ok(self) -> bool:
        unchecked = self.unreadable_blocks or self.unchecked_pins
        return not (self.bad_blocks or self.damaged_pins or unchecked)


class Extent(NamedTuple):
    """A block that lies in one of the user's own files."""

    cid: Cid
    path: bytes
    offset: int
    size: int


class BlockSink(Protocol):
    def receive(self, blocks: Sequence[Block]) -> None:
        """Serve these blocks from memory for now."""


class Output(BlockSink, Protocol):
    """Lets the cache serve a download's blocks from the files that it writes, with no copy.

    Each received block must later be given to `cache` or `point`, so that its memory is freed.
    """

    async def cache(self, blocks: Sequence[Block]) -> None:
        """Copy received blocks into the cache, if there is room. They are in no file."""

    async def point(self, pointers: Mapping[bytes, Pointer]) -> None:
        """The blocks with these multihashes have been written. One call at a time."""

    async def close(self, root: bytes | None, changed_ns: int) -> None:
        """The download has ended, with its files at `root`, or deleted if that is None.

        None of them has a ctime after `changed_ns`.
        """


class Lease(Protocol):
    """Keeps the blocks of one unfinished operation from collection and eviction."""

    async def put(self, blocks: Sequence[Block]) -> None:
        """Store and hold blocks. They can be read on return, and are durable after `pin`.

        Waits while the disk is behind. Raises NoSpace.
        """

    async def put_extents(self, extents: Sequence[Extent]) -> None:
        """As `put`, but index the user's file instead of copying from it."""

    async def hold(self, cids: Sequence[Cid]) -> list[int | None]:
        """Hold those of the blocks that are stored. Gives each one's size, None if missing.

        A block that lies only in a download or a checkout is copied into the store first.
        """

    async def pin(self, root: Cid, **details: Unpack[PinDetails]) -> PinRecord:
        """Keep the whole DAG under `root`, and the manifest blocks. Returns once durable.

        Raises NotFound if a block is missing, and InvalidInput if one's links cannot be read.
        An existing pin is never shortened.
        """

    async def release(self, *, discard: bool = False) -> None:
        """End the lease. What no pin keeps stays as cache, unless `discard` is set: then
        the blocks that this lease brought, and that nobody else needs, are removed."""


class Store(Protocol):
    checkouts: Checkouts
    """Their blocks count as stored."""
    on_unpinned: Emitter[Cid]
    """`unpin` has removed the pin on this CID, even if its caller was cancelled meanwhile."""

    async def sizes(self, cids: Sequence[Cid]) -> list[int | None]:
        """Each block's size, or None if it is missing."""

    async def find_gone(self, cids: Sequence[Cid]) -> Cid | None:
        """One of the blocks whose pack has been deleted. `sizes` learns that only from a read."""

    async def pointers(self, cids: Sequence[Cid]) -> dict[bytes, Pointer]:
        """By multihash, where another process can read each block that lies in a file.

        A path is absolute, or relative to the repo. Nothing is read, and a block may be moved or
        removed at any time, so the caller must verify what it finds there.
        """

    async def read(self, cids: Sequence[Cid]) -> list[Buffer | None]:
        """Each block, verified; None if it is missing or was found corrupt and dropped."""

    async def cache(self, blocks: Sequence[Block]) -> bool:
        """Store blocks that may be evicted at any time. False if there was no room."""

    def lease(self, *, copying: bool = False) -> Lease:
        """`copying`, its `hold` copies in the blocks that lie only in the user's files, so that
        no pin comes to rest on those without the user's word."""

    def output(self, staging: bytes, destination: bytes) -> Output:
        """For a download that is written at `staging`, and then moved to `destination`."""

    async def pins(self) -> list[PinRecord]: ...

    def pin_pages(self) -> AsyncIterator[list[PinRecord]]:
        """The same, without having all in memory at once."""

    async def wrapper_pins(self, containing: bytes = b"") -> list[PinRecord]:
        """The pins of wrapper_pins.py whose binary CID has these bytes, such as a multihash.
        Only those are decoded, so it is cheap even among very many pins."""

    async def find_pin(self, root: Cid) -> PinRecord | None:
        """The pin on `root`, or the pin that keeps it as a manifest."""

    async def pins_depending_on(self, path: bytes) -> list[PinRecord]:
        """The pins with a block whose only copy is in place, in this file or folder."""

    async def unpin(self, root: Cid, *, exact: bool = False) -> PinRecord:
        """Remove the pin that `find_pin` gives or, if `exact`, only one on `root` itself.

        Raises NotFound if there is none.
        """

    async def unpin_if_automatic(self, root: Cid) -> None:
        """The test and the removal are one step, so a pin that the user makes meanwhile stays."""

    async def multihashes(self, after: bytes, limit: int) -> list[bytes]:
        """A page of every stored block's multihash, in byte order."""

    async def usage(self) -> Usage: ...

    async def room(self) -> int:
        """About how many more bytes could be pinned, if the cache gave way."""

    async def close(self) -> None: ...


class StateTable(Protocol):
    """Rows of bytes, for state that is too large to rewrite at each change."""

    async def exists(self) -> bool:
        """Whether it has ever been written."""

    def pages(self) -> AsyncIterator[list[tuple[bytes, bytes]]]:
        """All rows, in the order of their keys. Raises CorruptData."""

    async def write(self, rows: Mapping[bytes, bytes | None]) -> None:
        """Atomically and durably. None deletes a row. Raises NoSpace."""

    async def set_aside(self) -> str:
        """Keep a damaged table under another name, which is returned, and start an empty one."""

    async def close(self) -> None: ...


class State(Protocol):
    """Small private documents that outlive a restart: known peers, records, keys."""

    async def load(self, name: str) -> bytes | None: ...

    async def save(self, name: str, data: bytes) -> None:
        """Replace the document, atomically and durably. Raises NoSpace."""

    def table(self, name: str) -> StateTable: ...
