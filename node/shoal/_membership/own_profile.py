"""Keeps this node's profile saying what its user has set: its name, and the space it offers."""

from contextlib import suppress

from shoal._membership.store import RosterStore
from shoal._runtime import Environment
from shoal_protocol import FormatError
from shoal_protocol.membership.profiles import NO_OFFER, Offer, check_name, sign_profile

MAX_CORRECTIONS = 8
"""In one run. A clone of this node with another name would otherwise outbid it for ever."""


class OwnProfile:
    def __init__(self, store: RosterStore, name: str | None, env: Environment) -> None:
        self._store, self._name, self._env = store, name, env
        self._offer: Offer | None = None
        self._corrections = 0

    def set_offer(self, offer: Offer) -> None:
        if offer != self._offer:
            self._offer, self._corrections = offer, 0
            self.keep()

    def keep(self) -> None:
        """What the user has not given stays as it was. The first name is the host's."""
        store = self._store
        own = store.profiles.get(store.id)
        if self._name and self._name != store.given_name:
            store.given_name = self._name
            store.touch()
        if store.is_member and self._corrections < MAX_CORRECTIONS:
            name = store.given_name or (own.name if own else self._host_name())
            offer = self._offer or (own.offer if own else NO_OFFER)
            if own is None or (own.name, own.offer) != (name, offer):
                self._corrections += 1
                sequence = own.sequence + 1 if own else 1
                store.put_profile(sign_profile(store.key, store.swarm, sequence, name, offer))

    def _host_name(self) -> str:
        with suppress(FormatError):
            check_name(name := self._env.host_name())
            return name
        return "unnamed"
