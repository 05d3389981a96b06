"""Storage without a disk, for the simulator and for tests.

It keeps the very buffers that it is given, and has no quota, no thread and no timer.
"""

import heapq
import sys
from collections.abc import AsyncIterator, Mapping, Sequence
from typing import Unpack

from shoal._dag import links as dag
from shoal._runtime import Emitter, Environment
from shoal._store import pin_rules
from shoal._store.checkouts.registry import Checkouts
from shoal._store.folder_databases import FolderDatabases
from shoal._store.interface import Extent, Lease, Output, PinDetails, PinRecord, StateTable, Usage
from shoal._store.pointer import Pointer
from shoal._store.wrapper_pins import is_wrapper
from shoal_protocol import Buffer
from shoal_protocol.formats import Block, Cid
from shoal_protocol.formats.links import LINKING_CODECS, is_opaque


class MemoryStore:
    def __init__(self, env: Environment, shared: dict[bytes, Buffer] | None = None) -> None:
        """Stores given the same `shared` keep one copy of each block between them."""
        self.checkouts = Checkouts(FolderDatabases(None))
        self.on_unpinned = Emitter[Cid]()
        self._env = env
        self._shared = shared
        self._blocks: dict[bytes, Buffer] = {}
        self._pins: dict[Cid, PinRecord] = {}
        self._kept: dict[Cid, set[bytes]] = {}
        self._leases: list[_MemoryLease] = []

    async def sizes(self, cids: Sequence[Cid]) -> list[int | None]:
        return [None if data is None else len(data) for data in await self.read(cids)]

    async def find_gone(self, cids: Sequence[Cid]) -> Cid | None:
        return None

    async def pointers(self, cids: Sequence[Cid]) -> dict[bytes, Pointer]:
        return {}

    async def read(self, cids: Sequence[Cid]) -> list[Buffer | None]:
        found = [self._get(cid) for cid in cids]
        if self.checkouts:
            pairs = list(zip(cids, found, strict=True))
            pulled = self.checkouts.read([cid.multihash for cid, data in pairs if data is None])
            return [pulled.get(cid.multihash, data) for cid, data in pairs]
        return found

    async def cache(self, blocks: Sequence[Block]) -> bool:
        self._add(blocks)
        return True

    def lease(self, *, copying: bool = False) -> Lease:
        self._leases.append(_MemoryLease(self))
        return self._leases[-1]

    def output(self, staging: bytes, destination: bytes) -> Output:
        return _MemoryOutput(self)

    async def pins(self) -> list[PinRecord]:
        return list(self._live_pins().values())

    async def pin_pages(self) -> AsyncIterator[list[PinRecord]]:
        yield await self.pins()

    async def wrapper_pins(self, containing: bytes = b"") -> list[PinRecord]:
        return [
            it for it in await self.pins() if containing in bytes(it.cid) and is_wrapper(it.cid)
        ]

    async def find_pin(self, root: Cid) -> PinRecord | None:
        live, root = self._live_pins(), root.v1()
        return live.get(root) or next((pin for pin in live.values() if root in pin.manifests), None)

    async def pins_depending_on(self, path: bytes) -> list[PinRecord]:
        return []  # It copies what is added in place.

    async def unpin(self, root: Cid, *, exact: bool = False) -> PinRecord:
        pin = self._live_pins().get(root.v1()) if exact else await self.find_pin(root)
        if pin is None:
            raise pin_rules.not_pinned(root)
        del self._pins[pin.cid.v1()], self._kept[pin.cid.v1()]
        self.on_unpinned.emit(pin.cid)
        return pin

    async def unpin_if_automatic(self, root: Cid) -> None:
        if (pin := self._live_pins().get(root.v1())) and pin.automatic:
            await self.unpin(root)

    async def multihashes(self, after: bytes, limit: int) -> list[bytes]:
        return heapq.nsmallest(limit, (key for key in self._blocks if key > after))

    async def usage(self) -> Usage:
        used = sum(map(len, self._blocks.values()))
        return Usage(used, len(self._blocks), len(self._live_pins()), None, 0)

    async def room(self) -> int:
        return sys.maxsize

    async def close(self) -> None:
        """The content stays, so a simulated node can restart on it."""
        self._leases.clear()

    def _get(self, cid: Cid) -> Buffer | None:
        data = self._blocks.get(cid.multihash)
        return dag.implicit_block(cid) if data is None else data

    def _add(self, blocks: Sequence[Block]) -> list[bytes]:
        """Returns the multihashes that are new."""
        new = {cid.multihash: data for cid, data in blocks if self._get(cid) is None}
        if self._shared is not None:
            new = {key: self._shared.setdefault(key, data) for key, data in new.items()}
        self._blocks.update(new)
        return list(new)

    def _live_pins(self) -> dict[Cid, PinRecord]:
        now = self._env.wall_time()
        for root, pin in list(self._pins.items()):
            if pin.expires is not None and pin.expires <= now:
                del self._pins[root], self._kept[root]
        return self._pins

    def _pin(self, pin: PinRecord) -> PinRecord:
        pending = pin_rules.direct_refs(pin)
        seen: set[Cid] = set()
        while pending:
            if (cid := pending.pop()) in seen:
                continue
            seen.add(cid)
            if is_opaque(cid):
                raise dag.UnreadableLinks(cid)
            if (data := self._get(cid)) is None:
                raise pin_rules.incomplete(pin.cid, cid)
            if cid.codec in LINKING_CODECS:
                pending += dag.children(cid, data)
        root = pin.cid.v1()
        self._pins[root] = pin_rules.merged(self._live_pins().get(root), pin)
        self._kept.setdefault(root, set()).update(cid.multihash for cid in seen)
        return self._pins[root]

    def _discard(self, brought: set[bytes]) -> None:
        needed = [self._kept[root] for root in self._live_pins()]
        for key in brought.difference(*needed, *(lease.held for lease in self._leases)):
            self._blocks.pop(key, None)


class _MemoryLease:
    def __init__(self, store: MemoryStore) -> None:
        self._store = store
        self._added: set[bytes] = set()
        self.held: set[bytes] = set()

    async def put(self, blocks: Sequence[Block]) -> None:
        self._added.update(self._store._add(blocks))
        self.held.update(cid.multihash for cid, _ in blocks)

    async def put_extents(self, extents: Sequence[Extent]) -> None:
        """With no disk to spare, this copies."""
        for cid, path, offset, size in extents:
            with open(path, "rb") as file:
                file.seek(offset)
                await self.put([Block(cid, file.read(size))])

    async def hold(self, cids: Sequence[Cid]) -> list[int | None]:
        if self._store.checkouts:
            found = zip(cids, await self._store.read(cids), strict=True)
            await self.put([Block(cid, data) for cid, data in found if data is not None])
        self.held.update(cid.multihash for cid in cids if cid.multihash in self._store._blocks)
        return await self._store.sizes(cids)

    async def pin(self, root: Cid, **details: Unpack[PinDetails]) -> PinRecord:
        now = self._store._env.wall_time()
        return self._store._pin(pin_rules.requested(root, details, now))

    async def release(self, *, discard: bool = False) -> None:
        if self in self._store._leases:
            self._store._leases.remove(self)
            if discard:
                self._store._discard(self._added)


class _MemoryOutput:
    """With no disk to spare, this keeps the blocks themselves, and so needs no pointers."""

    def __init__(self, store: MemoryStore) -> None:
        self._store = store

    def receive(self, blocks: Sequence[Block]) -> None:
        self._store._add(blocks)

    async def cache(self, blocks: Sequence[Block]) -> None:
        pass

    async def point(self, pointers: Mapping[bytes, Pointer]) -> None:
        pass

    async def close(self, root: bytes | None, changed_ns: int) -> None:
        pass


class MemoryState:
    def __init__(self) -> None:
        self._documents: dict[str, bytes] = {}
        self._tables: dict[str, _MemoryTable] = {}

    async def load(self, name: str) -> bytes | None:
        return self._documents.get(name)

    async def save(self, name: str, data: bytes) -> None:
        self._documents[name] = data

    def table(self, name: str) -> StateTable:
        return self._tables.setdefault(name, _MemoryTable())


class _MemoryTable:
    def __init__(self) -> None:
        self._rows: dict[bytes, bytes] = {}

    async def exists(self) -> bool:
        return bool(self._rows)

    async def pages(self) -> AsyncIterator[list[tuple[bytes, bytes]]]:
        yield sorted(self._rows.items())

    async def write(self, rows: Mapping[bytes, bytes | None]) -> None:
        for key, row in rows.items():
            if row is None:
                self._rows.pop(key, None)
            else:
                self._rows[key] = row

    async def set_aside(self) -> str:
        self._rows = {}
        return "nowhere"

    async def close(self) -> None:
        pass
