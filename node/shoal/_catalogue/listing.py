"""What a number of nodes say is published, put together."""

from collections.abc import Awaitable, Callable, Iterable, Sequence
from typing import NamedTuple

from shoal_protocol.formats import Cid
from shoal_protocol.names.catalogue import SignedEntry, Subject
from shoal_protocol.wire import PeerId

MAX_LISTED_ENTRIES = 100_000


class PublishedFile(NamedTuple):
    name: str
    cid: Cid
    size: int
    """As the publisher states it."""
    publisher: PeerId
    providers: int
    """How many nodes answered that they hold all of it."""
    published: float

    @classmethod
    def of(cls, entry: SignedEntry, providers: int) -> "PublishedFile":
        published = entry.sequence / 1000
        return cls(entry.name, entry.cid, entry.size, entry.publisher, providers, published)


class ListingBuilder:
    def __init__(self, verified: Callable[[Sequence[bytes]], Awaitable[list[SignedEntry]]]) -> None:
        self.latest: dict[Subject, SignedEntry] = {}
        self.overflowed = False
        """Whether entries were left out, for being more than MAX_SURVEYED_ENTRIES."""
        self._verified = verified
        self._entries: dict[bytes, SignedEntry] = {}
        self._senders: dict[bytes, list[PeerId]] = {}

    async def hear(self, peer: PeerId, page: Sequence[bytes]) -> None:
        """Each signature is checked once, however many peers pass the entry on."""
        room = max(0, MAX_LISTED_ENTRIES - len(self._entries))
        unseen = [data for data in page if data not in self._entries]
        self.overflowed |= len(unseen) > room
        known = [self._entries[data] for data in page if data in self._entries]
        self.add(peer, known + await self._verified(unseen[:room]))

    def add(self, peer: PeerId, entries: Iterable[SignedEntry]) -> None:
        for entry in entries:
            self._entries[entry.encoded] = entry
            self._senders.setdefault(entry.encoded, []).append(peer)
            self.latest[entry.subject] = max(entry, self.latest.get(entry.subject, entry))

    def listings(self) -> list[PublishedFile]:
        """By name, and the newest first within a name."""
        holders: dict[Cid, set[PeerId]] = {}
        for data, entry in self._entries.items():
            if not entry.withdrawn:
                holders.setdefault(entry.subject.cid, set()).update(self._senders[data])
        listed = [
            PublishedFile.of(entry, len(holders[subject.cid]))
            for subject, entry in self.latest.items()
            if not entry.withdrawn
        ]
        return sorted(listed, key=lambda each: (each.name, -each.published, each.publisher))

    def corrections(self) -> dict[PeerId, list[SignedEntry]]:
        """For each peer that passed on a superseded entry, the later ones."""
        corrections: dict[PeerId, list[SignedEntry]] = {}
        for data, entry in self._entries.items():
            if (latest := self.latest[entry.subject]) > entry:
                for peer in self._senders[data]:
                    corrections.setdefault(peer, []).append(latest)
        return corrections
