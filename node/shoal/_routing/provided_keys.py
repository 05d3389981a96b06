"""What this node offers to others, as DHT keys: bare multihashes."""

from collections.abc import AsyncIterator, Iterable

from shoal._dag.walk import walk
from shoal._runtime import Environment
from shoal._settings import Settings
from shoal._store.interface import Store
from shoal._store.wrapper_pins import content_of
from shoal_protocol import Buffer, FormatError
from shoal_protocol.dht.providers import MAX_KEY_BYTES
from shoal_protocol.formats import RAW, Cid, directory, manifest, multihash, unixfs
from shoal_protocol.formats.links import links_of

_PAGE = 1000


def announceable(key: bytes) -> bool:
    """An identity hash needs no provider, and no server takes an overlong key."""
    return key[0] != multihash.IDENTITY and len(key) <= MAX_KEY_BYTES


class ProvidedKeys:
    def __init__(self, store: Store, settings: Settings, env: Environment) -> None:
        self.roots: dict[bytes, Cid] = {}
        """Each root is announced for as long as its block is stored."""
        self.advertised: dict[bytes, None] = {}
        """Rendezvous keys: peers announce them to find each other. They name no block."""
        self.has_inner = settings.provide != "roots"
        """Whether inner keys are announced too: the entries, or all the blocks, below the roots."""
        self._every_block = settings.provide == "blocks"
        self._store, self._env = store, env

    def tracked(self) -> list[bytes]:
        """The keys for which we remember who holds the record. Inner keys are too many for that."""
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
        """Also loads the roots of the pulled folders."""
        async for pins in self._store.pin_pages():
            for pin in pins:
                self._track(content_of(pin.cid), *pin.manifests)
        self._track(*self._store.checkouts.roots())

    def _track(self, *roots: Cid) -> None:
        self.roots.update((cid.multihash, cid) for cid in roots if announceable(cid.multihash))

    async def prune(self) -> None:
        """Forget the roots that have left the store."""
        roots = list(self.roots.values())
        for start in range(0, len(roots), _PAGE):
            page = roots[start : start + _PAGE]
            for cid, size in zip(page, await self._store.sizes(page), strict=True):
                # Keep a root that was added again during the await: it is a different object.
                if size is None and self.roots.get(cid.multihash) is cid:
                    del self.roots[cid.multihash]

    async def inner(self, roots: Iterable[Cid]) -> AsyncIterator[bytes]:
        """The keys inside these roots that the `provide` setting adds."""
        below = _blocks_of if self._every_block else entries_of
        for root in roots:
            async for cid in below(self._store, root, self._env):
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


async def entries_of(store: Store, root: Cid, env: Environment) -> AsyncIterator[Cid]:
    """The root of every file and directory below `root`, each once, as far as they are stored."""
    shards: dict[Cid, directory.ShardPosition] = {}
    seen = {root}

    def links_in(cid: Cid, block: Buffer) -> list[Cid]:
        if described := manifest.decode(cid, block):
            return [described.content]
        node, position = unixfs.decode(cid, block), shards.get(cid, directory.TOP)
        members = list(directory.members(node, position)) if node.is_directory else []
        shards.update((link.cid, below) for link, below in members if below)
        return [link.cid for link, _ in members]

    async for links in walk(store, [root], env, links_in):
        for cid in links or ():
            if cid not in seen and cid not in shards and cid.inline is None:
                seen.add(cid)
                yield cid


async def _blocks_of(store: Store, root: Cid, env: Environment) -> AsyncIterator[Cid]:
    async for links in walk(store, [root], env, links_of):  # Empty blocks are announced too.
        for cid in links or ():
            yield cid


def _is_stored_kind(key: bytes) -> bool:
    try:
        multihash.split(key)
    except FormatError:
        return False
    return announceable(key)
