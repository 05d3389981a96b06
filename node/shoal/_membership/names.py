"""Members' names, and finding a member by one. Each chooses its own, so two may share a name."""

from collections.abc import Collection
from contextlib import suppress

from shoal._membership.store import RosterStore
from shoal.errors import InvalidInput
from shoal_protocol import FormatError
from shoal_protocol.names.catalogue import comparable
from shoal_protocol.wire import PeerId

MAX_SHOWN_NAMESAKES = 20


class MemberNames:
    def __init__(self, store: RosterStore) -> None:
        self._store = store

    def of(self, peer: PeerId) -> str | None:
        profile = self._store.profiles.get(peer)
        return profile.name if profile else None

    def find(self, text: str, *groups: Collection[PeerId]) -> PeerId | None:
        """A peer ID as it is, or the one machine of that name in the first group that has any."""
        text = text.strip()
        with suppress(FormatError):
            return PeerId.parse(text)
        wanted = _folded(text)
        for group in groups:
            found = [peer for peer in group if _folded(self.of(peer)) == wanted]
            if len(found) > 1:
                ids = "".join(map(self._namesake_line, found[:MAX_SHOWN_NAMESAKES]))
                raise InvalidInput(
                    f"{len(found)} machines are named {text!r}. Give one by its ID, which "
                    f"`shoal id` prints there:{ids}"
                )
            if found:
                return found[0]
        return None

    def _namesake_line(self, peer: PeerId) -> str:
        store = self._store
        note = "this machine" if peer == store.id else "out" if peer in store.roster.former else ""
        return f"\n  {peer}  {note}".rstrip()


def _folded(name: str | None) -> str | None:
    return None if name is None else comparable(name).casefold()
