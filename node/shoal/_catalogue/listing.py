"""Merges the catalogue entries that many nodes send into one list of published files."""

from collections.abc import Awaitable, Callable, Iterable, Sequence
from typing import NamedTuple

from shoal_protocol.formats import Cid
from shoal_protocol.names import versions
from shoal_protocol.names.catalogue import SignedEntry, Subject
from shoal_protocol.wire import PeerId

MAX_LISTED_ENTRIES = 100_000


class PublishedFile(NamedTuple):
    name: str
    cid: Cid
    size: int
    """The size that the publisher states. It is not checked."""
    publisher: PeerId
    providers: int
    """How many nodes answered that they hold all of the content."""
    published: float

    @classmethod
    def of(cls, entry: SignedEntry, providers: int) -> "PublishedFile":
        published = entry.date / 1000
        return cls(entry.name, entry.cid, entry.size, entry.publisher, providers, published)


class ListingBuilder:
    def __init__(self, verify: Callable[[Sequence[bytes]], Awaitable[list[SignedEntry]]]) -> None:
        self.latest: dict[Subject, SignedEntry] = {}
        self.overflowed = False
        """Whether entries were left out because there were more than MAX_LISTED_ENTRIES."""
        self._verify = verify
        self._entries: dict[bytes, SignedEntry] = {}
        self._senders: dict[bytes, list[PeerId]] = {}

    async def add_page(self, peer: PeerId, page: Sequence[bytes]) -> None:
        """Add a page of a peer's answer. An entry that is already known is not verified again."""
        room = max(0, MAX_LISTED_ENTRIES - len(self._entries))
        unseen = [data for data in page if data not in self._entries]
        self.overflowed |= len(unseen) > room
        known = [self._entries[data] for data in page if data in self._entries]
        self.add(peer, known + await self._verify(unseen[:room]))

    def add(self, peer: PeerId, entries: Iterable[SignedEntry]) -> None:
        for entry in entries:
            self._entries[entry.encoded] = entry
            self._senders.setdefault(entry.encoded, []).append(peer)
            self.latest[entry.subject] = max(entry, self.latest.get(entry.subject, entry))

    def listings(self) -> list[PublishedFile]:
        """The published files, sorted by name. Of files with the same name, the newest is first."""
        holders: dict[Cid, set[PeerId]] = {}
        for data, entry in self._entries.items():
            if not entry.withdrawn:
                holders.setdefault(entry.subject.cid, set()).update(self._senders[data])
        replaced = versions.obsolete(self.latest.values())
        listed = [
            PublishedFile.of(entry, len(holders[subject.cid]))
            for subject, entry in self.latest.items()
            if not entry.withdrawn and subject not in replaced
        ]
        return sorted(listed, key=lambda each: (each.name, -each.published, each.publisher))

    def corrections(self) -> dict[PeerId, list[SignedEntry]]:
        """For each peer that sent superseded entries, the entries that supersede them."""
        corrections: dict[PeerId, list[SignedEntry]] = {}
        for data, entry in self._entries.items():
            if (latest := self.latest[entry.subject]) > entry:
                for peer in self._senders[data]:
                    corrections.setdefault(peer, []).append(latest)
        return corrections
