"""What this machine offers. It is remembered, so that a start without `--offer` moves no data."""

from typing import Any

from shoal._settings import Settings
from shoal._store.interface import State
from shoal._store.state_document import StateDocument
from shoal_protocol.membership.profiles import NO_OFFER, Offer


def _read(rows: Any) -> tuple[int, str, bool]:
    size, zone, is_retiring = rows or (0, "", False)
    return int(size), str(zone), bool(is_retiring)


class OwnOffer:
    def __init__(self, state: State, name: str) -> None:
        self._document = StateDocument(state, name)
        self.size, self.zone, self.is_retiring = 0, "", False

    @property
    def in_force(self) -> Offer:
        return Offer(self.size, self.zone) if self.size and not self.is_retiring else NO_OFFER

    async def load(self, settings: Settings) -> None:
        saved = size, zone, self.is_retiring = await self._document.load(_read)
        self.size = size if settings.offer is None else settings.offer
        self.zone = settings.zone or zone
        if (self.size, self.zone, self.is_retiring) != saved:
            await self.set_retiring(self.is_retiring)

    async def set_retiring(self, is_retiring: bool) -> None:
        await self._document.save([self.size, self.zone, is_retiring])
        self.is_retiring = is_retiring
