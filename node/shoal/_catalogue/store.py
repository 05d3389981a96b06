"""The catalogue entries that one node keeps.

- Its own, until it withdraws them.
- Other publishers', for as long as it holds the whole of their content.
- Withdrawals, whoever made them, so that a node that was away can be put right.

The three have separate bounds, so that strangers never crowd out the node's own entries.
"""

import contextlib
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import aclosing
from itertools import islice
from typing import NamedTuple

from shoal._dag.links import implicit
from shoal._dag.walk import walk
from shoal._runtime import Environment, now
from shoal._store.documents import StateDocument
from shoal._store.interface import State, Store
from shoal.errors import InvalidInput
from shoal_protocol import FormatError
from shoal_protocol.formats import Cid
from shoal_protocol.formats.links import LINKING_CODECS, is_opaque
from shoal_protocol.names.catalogue import SignedEntry, Subject
from shoal_protocol.wire import PrivateKey

MAX_OWN_ENTRIES = 4096
MAX_FOREIGN_ENTRIES = 4096
MAX_FOREIGN_ENTRIES_PER_CID = 16
MAX_WITHDRAWALS = 2048
"""Of our own, and as many of other publishers'. The oldest are forgotten."""
MAX_ENTRIES = MAX_OWN_ENTRIES + MAX_FOREIGN_ENTRIES + 2 * MAX_WITHDRAWALS

TRUSTED_SECONDS = 30.0
"""For which a walk that found every block is believed, so that peers cannot keep us walking."""


class NamedContent(NamedTuple):
    cid: Cid
    name: str
    size: int


class CatalogueStore:
    def __init__(self, key: PrivateKey, blocks: Store, state: State, env: Environment) -> None:
        self.entries: dict[Subject, SignedEntry] = {}
        """In the order that they came."""
        self.unsaved = False
        self._key, self._env = key, env
        self._complete = CompleteDags(blocks, env)
        self._document = StateDocument(state, "catalogue")
        self._loaded = False

    async def load(self) -> None:
        """Does its work once."""
        if self._loaded:
            return
        async with self._document.lock:
            if not self._loaded:
                saved = await self._document.load(lambda rows: list(map(bytes, rows)))
                self._put(await self.verified(saved))
                self._loaded = True

    async def save(self) -> None:
        async with self._document.lock:
            if self.unsaved:
                entries = dict(self.entries)
                await self._document.save([entry.encoded for entry in entries.values()])
                self.unsaved = entries != self.entries

    def is_own(self, entry: SignedEntry) -> bool:
        return entry.publisher == self._key.peer_id

    def newest(self, count: int) -> list[SignedEntry]:
        """Leaving out other publishers' withdrawals, which are only told to whoever asks."""
        latest_first = reversed(self.entries.values())
        told = (each for each in latest_first if self.is_own(each) or not each.withdrawn)
        return list(islice(told, count))

    async def verified(self, encoded: Sequence[bytes]) -> list[SignedEntry]:
        """Those of the entries that are genuine."""
        return await self._env.offload(_genuine, encoded) if encoded else []

    async def write(self, files: Sequence[NamedContent], *, withdrawn: bool) -> list[SignedEntry]:
        """Sign entries of our own. They count only once durable, so a failure changes nothing."""
        async with self._document.lock:
            entries = [self._sign(file, withdrawn) for file in files]
            after = self.entries | {entry.subject: entry for entry in entries}
            listed = sum(self.is_own(each) and not each.withdrawn for each in after.values())
            if listed > MAX_OWN_ENTRIES and not withdrawn:
                raise InvalidInput(
                    f"a node publishes at most {MAX_OWN_ENTRIES} names. "
                    "Unpublish some, or publish a folder instead of its files"
                )
            await self._document.save([entry.encoded for entry in after.values()])
            self._put(entries)
        return entries

    async def adopt(self, entries: Sequence[SignedEntry]) -> list[SignedEntry]:
        """Keep what is news to us and ours to keep. Gives the withdrawals that ended a listing."""
        held = await self._held(filter(self._is_news, entries))
        news = self._fitting([entry for entry in held if self._is_news(entry)]) if held else []
        ended = [entry for entry in news if entry.withdrawn and self._lists(entry.subject)]
        if news:
            self._put(news)
            self.unsaved = True
        return ended

    async def shareable(self, entries: Sequence[SignedEntry]) -> list[SignedEntry]:
        """Those of our entries that we may pass on now. Others' for lost content are dropped."""
        held = await self._held(entries)
        kept = {entry.subject for entry in held}
        for entry in entries:
            lost = entry.subject not in kept and not self.is_own(entry)
            if lost and self.entries.get(entry.subject) is entry:
                del self.entries[entry.subject]
                self.unsaved = True
        return held

    def superseding(self, entries: Iterable[SignedEntry]) -> list[SignedEntry]:
        """Ours that are later than these."""
        pairs = ((self.entries.get(entry.subject), entry) for entry in entries)
        return [ours for ours, theirs in pairs if ours is not None and ours > theirs]

    def _is_news(self, entry: SignedEntry) -> bool:
        ours = self.entries.get(entry.subject)
        return ours is None or entry > ours

    async def _held(self, entries: Iterable[SignedEntry]) -> list[SignedEntry]:
        """The withdrawals, and the entries whose content is whole."""
        entries = list(entries)
        whole = await self._complete.among([each.cid for each in entries if not each.withdrawn])
        return [entry for entry in entries if entry.withdrawn or entry.cid in whole]

    def _sign(self, file: NamedContent, withdrawn: bool) -> SignedEntry:
        """It supersedes the last entry about the file, even if the clock went back."""
        cid, name, size = file
        earlier = self.entries.get(Subject(self._key.peer_id, cid.v1(), name))
        now = int(self._env.wall_time() * 1000)
        sequence = max(now, earlier.sequence + 1) if earlier else now
        return SignedEntry.sign(self._key, cid, name, size, sequence, withdrawn)

    def _lists(self, subject: Subject) -> bool:
        return subject in self.entries and not self.entries[subject].withdrawn

    def _is_foreign_listing(self, entry: SignedEntry) -> bool:
        return not (entry.withdrawn or self.is_own(entry))

    def _fitting(self, entries: Sequence[SignedEntry]) -> list[SignedEntry]:
        """Other publishers' listings get in while there is room, and displace nothing."""
        foreign = list(filter(self._is_foreign_listing, self.entries.values()))
        room, by_cid = MAX_FOREIGN_ENTRIES - len(foreign), Counter(e.subject.cid for e in foreign)
        fitting = []
        for entry in entries:
            if self._is_foreign_listing(entry) and not self._lists(entry.subject):
                if room <= 0 or by_cid[entry.subject.cid] >= MAX_FOREIGN_ENTRIES_PER_CID:
                    continue
                room -= 1
                by_cid[entry.subject.cid] += 1
            fitting.append(entry)
        return fitting

    def _put(self, entries: Iterable[SignedEntry]) -> None:
        for entry in filter(self._is_news, entries):
            self.entries.pop(entry.subject, None)
            self.entries[entry.subject] = entry
        withdrawals = [entry for entry in self.entries.values() if entry.withdrawn]
        for own in (True, False):
            kind = [entry for entry in withdrawals if self.is_own(entry) == own]
            for entry in kind[:-MAX_WITHDRAWALS]:
                del self.entries[entry.subject]


def _genuine(encoded: Sequence[bytes]) -> list[SignedEntry]:
    entries = []
    for data in encoded:
        with contextlib.suppress(FormatError):
            entries.append(SignedEntry.verify(data))
    return entries


class CompleteDags:
    """Whether this node has the whole of a file or folder, pinned or merely cached."""

    def __init__(self, store: Store, env: Environment) -> None:
        self._store, self._env = store, env
        self._walked: dict[Cid, float] = {}

    async def among(self, roots: Sequence[Cid]) -> set[Cid]:
        """Those of the roots that are whole."""
        roots = list(dict.fromkeys(roots))
        since = now() - TRUSTED_SECONDS
        self._walked = {cid: at for cid, at in self._walked.items() if at > since}
        sizes = zip(roots, await self._store.sizes(roots), strict=True)
        return {root for root, size in sizes if size is not None and await self._is_whole(root)}

    async def _is_whole(self, root: Cid) -> bool:
        if implicit(root) is not None:  # Every node has these, so only a pin makes it a holder.
            return await self._store.find_pin(root) is not None
        if root.codec not in LINKING_CODECS or root in self._walked:
            return not is_opaque(root)
        if not await self._store.find_pin(root) and not await self._has_every_block(root):
            return False
        self._walked[root] = now()
        return True

    async def _has_every_block(self, root: Cid) -> bool:
        async with aclosing(walk(self._store, [root], self._env)) as blocks:
            async for links in blocks:
                if links is None or any(map(is_opaque, links)):
                    return False
                leaves = [link for link in links if link.codec not in LINKING_CODECS]
                if leaves and None in await self._store.sizes(leaves):
                    return False
        return True
