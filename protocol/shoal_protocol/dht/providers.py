"""The provider records that a server holds for its peers. Times are seconds since 1970.

A peer can push out another peer's record in only one way: by announcing a key that already has
MAX_PER_KEY providers. Even then, the half that have provided the key longest are kept.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

from shoal_protocol.dht.contact import Contact
from shoal_protocol.wire import PeerId

LIFETIME_SECONDS = 48 * 3600
MAX_KEY_BYTES = 80
MAX_PER_KEY = 256
MAX_PER_PEER = 50_000
MAX_RECORDS = 200_000
MAX_PROVIDERS = 20_000
RESERVED_RECORDS = 50_000
"""This part of MAX_RECORDS is only for peers with few records, so a flood cannot shut them out."""
FEW_RECORDS = 100


@dataclass(slots=True, eq=False)
class ProviderRecord:
    contact: Contact
    expiries: dict[bytes, float] = field(default_factory=dict)
    """When each key's record expires, least recently announced first."""
    alone: "tuple[ProviderRecord]" = field(init=False, repr=False)
    """Most keys have one provider. All of those share this tuple, which saves 48 bytes each."""

    def __post_init__(self) -> None:
        self.alone = (self,)


class ProviderStore:
    def __init__(self) -> None:
        self._by_peer: dict[PeerId, ProviderRecord] = {}
        self._by_key: dict[bytes, tuple[ProviderRecord, ...]] = {}  # longest-standing first
        self._records = 0

    def add(self, key: bytes, contact: Contact, expiry: float) -> bool:
        """Store or renew a record. False if there is no room."""
        provider = self._by_peer.get(contact.id) or ProviderRecord(contact)
        if provider.expiries.pop(key, None) is None:
            if not self._make_room(key, provider):
                return False
            self._by_peer[contact.id] = provider
            self._by_key[key] = self._by_key.get(key, ()) + provider.alone
            self._records += 1
        provider.contact = contact
        provider.expiries[key] = expiry
        return True

    def get(self, key: bytes, now: float) -> list[Contact]:
        """The key's providers, the most recently announced first."""
        live = [each for each in self._by_key.get(key, ()) if each.expiries[key] > now]
        live.sort(key=lambda provider: -provider.expiries[key])
        return [provider.contact for provider in live]

    def expire(self, now: float) -> None:
        for provider in list(self._by_peer.values()):
            for key in [key for key, expiry in provider.expiries.items() if expiry <= now]:
                self._remove(key, provider)

    def __iter__(self) -> Iterator[ProviderRecord]:
        return iter(self._by_peer.values())

    def __len__(self) -> int:
        return self._records

    def _make_room(self, key: bytes, provider: ProviderRecord) -> bool:
        held = len(provider.expiries)
        room = MAX_RECORDS if held < FEW_RECORDS else MAX_RECORDS - RESERVED_RECORDS
        if held >= MAX_PER_PEER or self._records >= room:
            if not held:
                return False
            self._remove(next(iter(provider.expiries)), provider)
        elif not held and len(self._by_peer) >= MAX_PROVIDERS:
            return False
        if len(others := self._by_key.get(key, ())) >= MAX_PER_KEY:
            self._remove(key, others[MAX_PER_KEY // 2])
        return True

    def _remove(self, key: bytes, provider: ProviderRecord) -> None:
        del provider.expiries[key]
        if not provider.expiries:
            del self._by_peer[provider.contact.id]
        if others := tuple(each for each in self._by_key[key] if each is not provider):
            self._by_key[key] = others
        else:
            del self._by_key[key]
        self._records -= 1
