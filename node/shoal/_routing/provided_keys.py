"""What this node offers to others, as DHT keys: bare multihashes."""

from collections.abc import AsyncIterator, Iterable

from shoal._settings import Settings
from shoal._store.interface import Store
from shoal_protocol.dht.providers import MAX_KEY_BYTES
from shoal_protocol.errors import FormatError
from shoal_protocol.formats import multihash
from shoal_protocol.formats.cid import RAW, Cid
from shoal_protocol.formats.links import LINKING_CODECS, links_of

_PAGE = 1000


def announceable(key: bytes) -> bool:
    """An identity hash needs no provider, and no server takes an overlong key."""
    return key[0] != multihash.IDENTITY and len(key) <= MAX_KEY_BYTES


class ProvidedKeys:
    def __init__(self, store: Store, settings: Settings) -> None:
        self.roots: dict[bytes, Cid] = {}
        """Announced for as long as their block is stored."""
        self.advertised: dict[bytes, None] = {}
        """Meeting points, which have no block."""
        self.has_inner = settings.provide != "roots"
        self._every_block = settings.provide == "blocks"
        self._store = store

    def tracked(self) -> list[bytes]:
        """The keys whose holders are watched. Inner keys are too many for that."""
        return [*self.advertised, *self.roots]

    def tracks(self, key: bytes) -> bool:
        return key in self.roots or key in self.advertised

    async def includes(self, key: bytes) -> bool:
        if key in self.advertised:
            return True
        if key not in self.roots and not (self.has_inner and _is_stored_kind(key)):
            return False
        return await self._store.sizes([Cid(1, RAW, key)]) != [None]

    async def load_pins(self) -> None:
        for pin in await self._store.pins():
            for cid in (pin.cid, *pin.manifests):
                if announceable(cid.multihash):
                    self.roots[cid.multihash] = cid

    async def prune(self) -> None:
        """Forget the roots that have left the store."""
        roots = list(self.roots.values())
        for start in range(0, len(roots), _PAGE):
            page = roots[start : start + _PAGE]
            for cid, size in zip(page, await self._store.sizes(page), strict=True):
                # A root that was added again meanwhile is another object.
                if size is None and self.roots.get(cid.multihash) is cid:
                    del self.roots[cid.multihash]

    async def inner(self, roots: Iterable[Cid]) -> AsyncIterator[bytes]:
        """The keys inside these roots that the `provide` setting adds."""
        below = self._blocks_of if self._every_block else self._entries_of
        for root in roots:
            async for cid in below(root):
                if announceable(cid.multihash):
                    yield cid.multihash

    def all_inner(self) -> AsyncIterator[bytes]:
        return self._all_blocks() if self._every_block else self.inner(list(self.roots.values()))

    async def _all_blocks(self) -> AsyncIterator[bytes]:
        after = b""
        while page := await self._store.multihashes(after, _PAGE):
            after = page[-1]
            for key in filter(announceable, page):
                yield key

    def _entries_of(self, root: Cid) -> AsyncIterator[Cid]:
        from shoal._files.listing import entries_of

        return entries_of(self._store, root)

    async def _blocks_of(self, root: Cid) -> AsyncIterator[Cid]:
        unread, seen = [root], {root}
        while unread:
            cid = unread.pop()
            if cid.codec not in LINKING_CODECS:
                continue
            (data,) = await self._store.read([cid])
            try:
                links = [] if data is None else links_of(cid, data)
            except FormatError:
                continue
            for link in links:
                if link not in seen:
                    yield link
                    if link.codec in LINKING_CODECS:
                        seen.add(link)
                        unread.append(link)


def _is_stored_kind(key: bytes) -> bool:
    try:
        multihash.split(key)
    except FormatError:
        return False
    return announceable(key)
