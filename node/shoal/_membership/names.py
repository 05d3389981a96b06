"""Members' names, and finding a member by one. Each chooses its own, so two may share a name."""

from collections.abc import Collection
from contextlib import suppress

from shoal._membership.store import RosterStore
from shoal._runtime import Environment
from shoal.errors import InvalidInput
from shoal_protocol import FormatError
from shoal_protocol.membership.profiles import check_name, sign_profile
from shoal_protocol.names.catalogue import comparable
from shoal_protocol.wire import PeerId

MAX_RENAMES = 8
"""In one run. A clone of this node with another name would otherwise outbid it for ever."""
MAX_SHOWN_NAMESAKES = 20


class MemberNames:
    def __init__(self, store: RosterStore, wanted: str | None, env: Environment) -> None:
        self._store, self._wanted, self._env = store, wanted, env
        self._renames = 0

    def of(self, peer: PeerId) -> str | None:
        profile = self._store.profiles.get(peer)
        return profile.name if profile else None

    def keep_own(self) -> None:
        """Sign the name that the user gave. With none, keep the last, or use the host's."""
        store = self._store
        own = store.profiles.get(store.id)
        if self._wanted and self._wanted != store.given_name:
            store.given_name = self._wanted
            store.touch()
        if store.is_member and self._renames < MAX_RENAMES:
            name = store.given_name or (own.name if own else self._host_name())
            if own is None or own.name != name:
                self._renames += 1
                sequence = own.sequence + 1 if own else 1
                store.put_profile(sign_profile(store.key, store.swarm, sequence, name))

    def _host_name(self) -> str:
        with suppress(FormatError):
            check_name(name := self._env.host_name())
            return name
        return "unnamed"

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
