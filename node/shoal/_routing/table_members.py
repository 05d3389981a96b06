"""Who belongs in a DHT's routing table, and who has dropped out of it."""

import math
from collections.abc import Iterable

from shoal._net import Connection, Host, usable_addrs
from shoal._runtime import Emitter, now, put_bounded
from shoal._settings import Settings
from shoal_protocol.dht import Contact, K, snapshot
from shoal_protocol.dht.scope import Scope, ip_groups
from shoal_protocol.dht.table import NO_GROUPS, Table
from shoal_protocol.wire import Multiaddr, PeerId

MAX_LOST = 64


class TableMembers:
    def __init__(self, host: Host, scope: Scope, settings: Settings) -> None:
        self.table = Table(host.id)
        self.lost: dict[PeerId, Contact] = {}
        """Members that stopped answering. The fault may be ours, so they get another try."""
        self.on_change = Emitter[Contact, bool]()
        """Called with a peer that has come, moved or gone, and whether it is a member now."""
        self._host = host
        self._scope = scope
        self._private_swarm = settings.swarm_key is not None
        # A configured peer may join the table even with addresses outside the scope. The
        # exception is the LAN DHT of a public node: its bootstrappers are not on the LAN.
        self._favours_configured = scope.public or not settings.public
        self.configured: set[PeerId] = set()

    def consider(self, connection: Connection) -> None:
        """Admit or remove a peer, by the protocols and addresses that it sent in identify."""
        peer = connection.peer
        if self._scope.protocol not in connection.protocols:
            self.forget(peer)
            return
        if connection.configured and self._favours_configured:
            self.configured.add(peer)
        listening = usable_addrs(connection.listen_addrs, connection)
        if addrs := self.in_scope(peer, [*connection.dialled_addrs, *listening]):
            self._admit(Contact.of(peer, addrs), now(), connection.remote_addr)

    def in_scope(self, peer: PeerId, addrs: list[Multiaddr]) -> list[Multiaddr]:
        """The addresses that this DHT accepts for the peer."""
        return addrs if self._exempt(peer) else [each for each in addrs if self._scope.fits(each)]

    def heard(self, contact: Contact, connection: Connection, *, useful: bool) -> None:
        """The peer answered a query."""
        if entry := self.table.member(contact):
            entry.heard = now()
            if useful:
                entry.useful = entry.heard
        elif connection.identified:
            self.consider(connection)

    def failed(self, contact: Contact) -> None:
        """A query failed. A member is removed only if the query had all its known addresses."""
        entry = self.table.member(contact)
        if entry is None:
            self.table.remove(contact)
        elif set(entry.contact.addrs) <= set(contact.addrs):
            put_bounded(self.lost, contact.id, entry.contact, MAX_LOST)
            self.remove(entry.contact)

    def remove(self, contact: Contact) -> None:
        was_member = self.table.member(contact) is not None
        self.table.remove(contact)
        if was_member:
            self.on_change.emit(contact, False)

    def forget(self, peer: PeerId) -> None:
        self.lost.pop(peer, None)
        self.remove(Contact.of(peer, ()))

    def seeds(self, target: int) -> list[Contact]:
        """The peers that a lookup asks first.

        If the table has fewer than K, add the connected servers, members or not. Add peers that
        we have just dialled too, so that the first lookup need not wait for identify.
        """
        seeds = self.table.nearest(target)
        if len(seeds) < K:
            seeds += self._connected_servers()
        return seeds or list(self.lost.values())

    def dump(self) -> bytes:
        entries = sorted(self.table.entries(), key=lambda entry: -entry.useful)
        return snapshot.dump_peers([*(each.contact for each in entries), *self.lost.values()])

    def load(self, data: bytes) -> None:
        for contact in snapshot.load_peers(data):
            if self._favours_configured and not any(map(self._scope.fits, contact.addrs)):
                self.configured.add(contact.id)
            if addrs := self.in_scope(contact.id, list(contact.addrs)):
                self._admit(contact.with_only(addrs), -math.inf)

    def _exempt(self, peer: PeerId) -> bool:
        return self._private_swarm or peer in self.configured

    def _admit(self, contact: Contact, heard: float, *seen_at: Multiaddr) -> None:
        if self._host.gate.refuses(contact.id):  # It may be in a table that was saved earlier.
            return
        limited = self._scope.public and not self._exempt(contact.id)
        groups = ip_groups([*contact.addrs, *seen_at]) if limited else NO_GROUPS
        self.lost.pop(contact.id, None)
        moved = (entry := self.table.member(contact)) is not None and entry.contact != contact
        if self.table.add(contact, heard, groups) or moved:
            self.on_change.emit(contact, True)

    def _connected_servers(self) -> Iterable[Contact]:
        for connection in self._host.connections():
            if connection.identified:
                serves = self._scope.protocol in connection.protocols
            else:
                serves = connection.outbound
            favoured = connection.configured and self._favours_configured
            if serves and (favoured or self.in_scope(connection.peer, [connection.remote_addr])):
                yield Contact.of(connection.peer, ())
