"""The catalogue entries that one node keeps. There are three kinds:

- The node's own entries, kept until it withdraws them.
- Other publishers' entries, kept for as long as the node holds all of their content.
- Withdrawals by any publisher, kept so that a node that was offline can be corrected later.

The withdrawals of the node's own retained versions are its history, and count as its own entries.

Each kind has its own limit, so other publishers can never crowd out the node's own entries.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import aclosing, suppress
from itertools import islice
from typing import NamedTuple

from shoal._dag.links import implicit_block
from shoal._dag.walk import walk
from shoal._net import Host
from shoal._runtime import Environment, now
from shoal._store.copy_pins import find_any_pin
from shoal._store.interface import State, Store
from shoal._store.state_document import StateDocument
from shoal.errors import InvalidInput
from shoal_protocol import FormatError
from shoal_protocol.formats import Cid
from shoal_protocol.formats.links import LINKING_CODECS, is_opaque
from shoal_protocol.names import catalogue, versions
from shoal_protocol.names.catalogue import RetentionRule, SignedEntry, Subject
from shoal_protocol.names.versions import Series

MAX_OWN_ENTRIES = 4096
MAX_FOREIGN_ENTRIES = 4096
MAX_FOREIGN_ENTRIES_PER_CID = 16
MAX_WITHDRAWALS = 2048
"""The limit for our own withdrawals, and separately for other publishers'. Past it, the oldest
are forgotten."""
MAX_ENTRIES = MAX_OWN_ENTRIES + MAX_FOREIGN_ENTRIES + 2 * MAX_WITHDRAWALS

COMPLETE_CACHE_SECONDS = 30.0
"""How long a DAG counts as complete after it was checked. Without this cache, peers could make
us walk the same DAG again and again."""


class NamedContent(NamedTuple):
    cid: Cid
    name: str
    size: int


def check_name(name: str) -> None:
    try:
        catalogue.check_name(name)
    except FormatError as error:
        raise InvalidInput(f"{error}, so the catalogue cannot list it") from None


class CatalogueStore:
    def __init__(self, host: Host, blocks: Store, state: State, env: Environment) -> None:
        self.entries: dict[Subject, SignedEntry] = {}
        """The latest entry for each subject, in order of arrival."""
        self.unsaved = False
        self._key, self._gate, self._env = host.key, host.gate, env
        self._complete_dags = CompleteDags(blocks, env)
        self._document = StateDocument(state, "catalogue")
        self._loaded = False

    async def load(self) -> None:
        """Read the saved entries. Once that has succeeded, further calls do nothing."""
        if self._loaded:
            return
        async with self._document.lock:
            if not self._loaded:
                saved = await self._document.load(lambda rows: list(map(bytes, rows)))
                self._put(await self.verify_saved(saved))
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
        """The entries that arrived last, to offer to a new peer.

        Other publishers' withdrawals are left out. A new peer gets those only if it asks for them,
        or shows the withdrawn entry.
        """
        latest_first = reversed(self.entries.values())
        offered = (each for each in latest_first if self.is_own(each) or not each.withdrawn)
        return list(islice(offered, count))

    async def verify(self, encoded: Sequence[bytes]) -> list[SignedEntry]:
        """Decode a peer's entries, leaving out those that are malformed, wrongly signed or not
        trusted."""
        return list(filter(self.is_trusted, await self.verify_saved(encoded)))

    def is_trusted(self, entry: SignedEntry) -> bool:
        """A machine that has been removed from a private swarm can still sign, and a member that
        has not heard may pass that on. Its new entries cannot be told from its old ones."""
        return not self._gate.distrusts(entry.publisher)

    async def verify_saved(self, encoded: Sequence[bytes]) -> list[SignedEntry]:
        return await self._env.offload(_verify_all, encoded) if encoded else []

    async def write(self, files: Sequence[NamedContent], *, withdrawn: bool) -> list[SignedEntry]:
        """Sign and save our own entries. They take effect only once they are durable, so a
        failure changes nothing."""
        async with self._document.lock:
            entries = [self._sign(file, withdrawn) for file in files]
            await self._commit(entries)
        return entries

    async def write_version(
        self, file: NamedContent, keep: int, kept_now: int
    ) -> list[SignedEntry]:
        """As `write`, but this listing replaces our others of its name, and comes last in the
        result. `kept_now` versions are retained, this one included. `keep` is only recorded."""
        async with self._document.lock:
            series, cid = self.own_series(file.name), file.cid.v1()
            listed = [entry for entry in series if not entry.withdrawn]
            replaced = [entry for entry in listed if entry.cid.v1() != cid]
            # The withdrawals get this sequence, and the listing the next.
            sequence = self._next_sequence(file.name)
            is_same_version = bool(
                series and series[0].retention and series[0] in listed and not replaced
            )
            first_listed = series[0].date if is_same_version else None
            earlier = [each.date for each in versions.retained(series) if each.cid.v1() != cid]
            rule = RetentionRule(
                keep, min([first_listed or sequence + 1, *earlier[: kept_now - 1]])
            )
            if is_same_version and series[0].retention == rule:
                return series[:1]
            entries = [
                SignedEntry.sign(self._key, e.cid, e.name, e.size, sequence, True, None, e.date)
                for e in replaced
            ]
            entries.append(
                SignedEntry.sign(self._key, *file, sequence + 1, False, rule, first_listed)
            )
            await self._commit(entries)
        return entries

    def own_series(self, name: str) -> list[SignedEntry]:
        """Our entries for a name, newest first."""
        entries = catalogue.CatalogueRequest(name=name).select(self.entries.values())
        wanted = Series(self._key.peer_id, catalogue.comparable(name))
        return versions.by_series(entries).get(wanted, [])

    def own_versions(self) -> list[SignedEntry]:
        """The retained versions of all our names."""
        own = (each for each in self.entries.values() if each.ends_earlier and self.is_own(each))
        groups = versions.by_series(own).values()
        return [entry for series in groups for entry in versions.retained(series)]

    async def _commit(self, entries: Sequence[SignedEntry]) -> None:
        after = self.entries | {entry.subject: entry for entry in entries}
        if not entries[-1].withdrawn:
            own = [each for each in after.values() if self.is_own(each)]
            kept = (e for s in versions.by_series(own).values() for e in versions.retained(s))
            count = sum(not each.withdrawn for each in own) + sum(each.withdrawn for each in kept)
            if count > MAX_OWN_ENTRIES:
                raise InvalidInput(
                    f"a node publishes at most {MAX_OWN_ENTRIES} names and versions. "
                    "Unpublish some, keep fewer versions, or publish a folder instead of its files"
                )
        await self._document.save([entry.encoded for entry in after.values()])
        self._put(entries)

    async def adopt(self, entries: Sequence[SignedEntry]) -> list[SignedEntry]:
        """Keep the received entries that are newer than ours, if we hold their content.

        Withdrawals need no content. Returns the withdrawals that replaced an entry which we were
        listing.
        """
        held = await self._held(filter(self._is_newer, entries))
        # Check again: newer entries may have been stored during the await.
        accepted = self._within_limits(filter(self._is_newer, held)) if held else []
        ended = [entry for entry in accepted if entry.withdrawn and self._is_listed(entry.subject)]
        if accepted:
            self._put(accepted)
            self.unsaved = True
        return ended

    async def shareable(self, entries: Sequence[SignedEntry]) -> list[SignedEntry]:
        """Of these stored entries, return those that may be passed on now.

        Another publisher's entry is also deleted if its content is no longer complete, or its
        publisher no longer trusted.
        """
        held = await self._held(entries)
        kept = {entry.subject for entry in held}
        for entry in entries:
            lost = entry.subject not in kept and not self.is_own(entry)
            if lost and self.entries.get(entry.subject) is entry:
                del self.entries[entry.subject]
                self.unsaved = True
        return held

    def superseding(self, entries: Iterable[SignedEntry]) -> list[SignedEntry]:
        """The stored entries that supersede any of the given ones."""
        entries = list(entries)
        pairs = ((self.entries.get(entry.subject), entry) for entry in entries)
        found = [ours for ours, theirs in pairs if ours is not None and ours > theirs]
        listed = {Series.of(entry): entry for entry in entries if not entry.withdrawn}
        ending = [each for each in self.entries.values() if listed and each.ends_earlier]
        for key, series in versions.by_series(ending).items():
            if key in listed:
                found += [ours for ours in series[:2] if ours > listed[key] and ours not in found]
        return found

    def _is_newer(self, entry: SignedEntry) -> bool:
        ours = self.entries.get(entry.subject)
        return ours is None or entry > ours

    async def _held(self, entries: Iterable[SignedEntry]) -> list[SignedEntry]:
        """Of the trusted entries, the withdrawals and those whose content is complete here."""
        entries = list(filter(self.is_trusted, entries))
        roots = [entry.cid for entry in entries if not entry.withdrawn]
        complete = await self._complete_dags.among(roots)
        return [entry for entry in entries if entry.withdrawn or entry.cid in complete]

    def _sign(self, file: NamedContent, withdrawn: bool) -> SignedEntry:
        """Sign an entry that supersedes our last one for the file, even if the clock went back."""
        cid, name, size = file
        earlier = self.entries.get(Subject(self._key.peer_id, cid.v1(), name))
        sequence = self._next_sequence(name)
        if withdrawn and earlier and earlier.retention:  # Its versions stay in the history.
            rule, date = earlier.retention, earlier.date
            return SignedEntry.sign(self._key, cid, name, size, sequence, True, rule, date)
        return SignedEntry.sign(self._key, cid, name, size, sequence, withdrawn)

    def _next_sequence(self, name: str) -> int:
        later = (entry.sequence + 1 for entry in self.own_series(name))
        return max([int(self._env.wall_time() * 1000), *later])

    def _is_listed(self, subject: Subject) -> bool:
        return subject in self.entries and not self.entries[subject].withdrawn

    def _is_foreign_listing(self, entry: SignedEntry) -> bool:
        return not (entry.withdrawn or self.is_own(entry))

    def _within_limits(self, entries: Iterable[SignedEntry]) -> list[SignedEntry]:
        """The entries that fit within the limits on other publishers' entries.

        A new one is accepted only while there is room. It never evicts one that is stored.
        """
        foreign = list(filter(self._is_foreign_listing, self.entries.values()))
        room = MAX_FOREIGN_ENTRIES - len(foreign)
        by_cid = Counter(entry.subject.cid for entry in foreign)
        accepted = []
        for entry in entries:
            if self._is_foreign_listing(entry) and not self._is_listed(entry.subject):
                if room <= 0 or by_cid[entry.subject.cid] >= MAX_FOREIGN_ENTRIES_PER_CID:
                    continue
                room -= 1
                by_cid[entry.subject.cid] += 1
            accepted.append(entry)
        return accepted

    def _put(self, entries: Iterable[SignedEntry]) -> None:
        for entry in filter(self._is_newer, entries):
            self.entries.pop(entry.subject, None)
            self.entries[entry.subject] = entry
        for subject in versions.obsolete(self.entries.values()):
            del self.entries[subject]
        history = {entry.subject for entry in self.own_versions()}
        withdrawals = [e for key, e in self.entries.items() if e.withdrawn and key not in history]
        for own in (True, False):
            kind = [entry for entry in withdrawals if self.is_own(entry) == own]
            for entry in kind[:-MAX_WITHDRAWALS]:
                del self.entries[entry.subject]


def _verify_all(encoded: Sequence[bytes]) -> list[SignedEntry]:
    entries = []
    for data in encoded:
        with suppress(FormatError):
            entries.append(SignedEntry.verify(data))
    return entries


class CompleteDags:
    """Finds out whether this node has every block of a file or folder, pinned or only cached."""

    def __init__(self, store: Store, env: Environment) -> None:
        self._store, self._env = store, env
        self._checked_at: dict[Cid, float] = {}

    async def among(self, roots: Sequence[Cid]) -> set[Cid]:
        """Return the roots whose DAGs are complete."""
        roots = list(dict.fromkeys(roots))
        since = now() - COMPLETE_CACHE_SECONDS
        self._checked_at = {cid: at for cid, at in self._checked_at.items() if at > since}
        sizes = zip(roots, await self._store.sizes(roots), strict=True)
        return {root for root, size in sizes if size is not None and await self._is_complete(root)}

    async def _is_complete(self, root: Cid) -> bool:
        if implicit_block(root) is not None:
            # Every node has the empty and the identity blocks. Only a pin makes it their holder.
            return await self._store.find_pin(root) is not None
        if root.codec not in LINKING_CODECS or root in self._checked_at:
            return not is_opaque(root)
        if not await find_any_pin(self._store, root):
            if (pulled := self._store.checkouts.has_all_of(root)) is not None:
                return pulled
            if not await self._has_every_block(root):
                return False
        self._checked_at[root] = now()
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
