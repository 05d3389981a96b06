"""The routing table: up to K peers for each length of prefix shared with our own position.

It builds on the `kademlia` package's buckets and replacement caches. The overrides widen
them to 256 bits, keep the clock and the event loop out, split only the bucket that holds
our own position, and find the nearest peers exactly.
"""

from bisect import bisect_right

from kademlia.node import Node
from kademlia.routing import KBucket, RoutingTable

from shoal_protocol.dht.contact import Contact
from shoal_protocol.dht.keyspace import BITS, K, position_of
from shoal_protocol.wire import PeerId

MAX_PER_IP_GROUP = 3
MAX_PER_IP_GROUP_IN_BUCKET = 2
NO_GROUPS: frozenset[bytes] = frozenset()


class TableEntry(Node):  # type: ignore[misc]
    """A peer in a bucket, or waiting in the bucket's replacement cache."""

    def __init__(self, contact: Contact, groups: frozenset[bytes], now: float) -> None:
        # Node would take the position from the ID, where libp2p takes it from the ID's hash.
        self.id: PeerId = contact.id
        self.long_id = contact.position
        self.contact = contact
        self.groups = groups
        self.heard = now
        """When it last showed that it is alive."""
        self.useful = now
        """When it was admitted, or last answered in a lookup."""


class _Bucket(KBucket):  # type: ignore[misc]
    def __init__(self, lowest: int, highest: int) -> None:
        super().__init__(lowest, highest, K, replacementNodeFactor=1)

    def touch_last_updated(self) -> None:
        """Do nothing. KBucket would read the clock here, which this package must not do."""

    def split(self) -> tuple["_Bucket", "_Bucket"]:
        lowest, highest = self.range
        middle = (lowest + highest) // 2
        lower, upper = _Bucket(lowest, middle), _Bucket(middle + 1, highest)
        for entry in self.nodes.values():
            half = upper if entry.long_id > middle else lower
            half.add_node(entry)
        return lower, upper


class Table(RoutingTable):  # type: ignore[misc]
    def __init__(self, own: PeerId) -> None:
        self.position = position_of(own)
        super().__init__(None, K, Node(self.position.to_bytes(BITS // 8)))

    def flush(self) -> None:
        self.buckets = [_Bucket(0, 2**BITS - 1)]

    def get_bucket_for(self, node: Node) -> int:
        return self._index(node.long_id)

    def add(self, contact: Contact, now: float, groups: frozenset[bytes] = NO_GROUPS) -> bool:
        """Admit a peer, or renew its addresses. True if it is a new member.

        A full bucket keeps its members, because a peer that has been up for long is likely to
        stay up. The new peer waits in the bucket's replacement cache.
        """
        if contact.position == self.position or self._exceeds_ip_limits(contact, groups):
            return False
        if entry := self.member(contact):
            entry.contact, entry.groups, entry.heard = contact, groups, now
            return False
        entry = TableEntry(contact, groups, now)
        while True:
            index = self.get_bucket_for(entry)
            bucket = self.buckets[index]
            if len(bucket) < K or not bucket.has_in_range(self.node):
                return bool(bucket.add_node(entry))
            self.split_bucket(index)

    def remove(self, contact: Contact) -> None:
        """Forget a peer. The newest peer in the replacement cache takes its place."""
        self.remove_contact(TableEntry(contact, NO_GROUPS, 0.0))

    def member(self, contact: Contact) -> TableEntry | None:
        entry: TableEntry | None = self.buckets[self._index(contact.position)][contact.id]
        return entry

    def nearest(self, target: int, count: int = K) -> list[Contact]:
        # A bucket is a subtree, so any point in it ranks it against the other buckets.
        found: list[Contact] = []
        for bucket in sorted(self.buckets, key=lambda bucket: bucket.range[0] ^ target):
            found += [entry.contact for entry in bucket.nodes.values()]
            if len(found) >= count:
                break
        found.sort(key=lambda contact: contact.position ^ target)
        return found[:count]

    def by_prefix(self) -> list[list[TableEntry]]:
        """The members of each bucket, from the farthest bucket to our own."""
        buckets = sorted(self.buckets, key=lambda bucket: -(bucket.range[0] ^ self.position))
        return [bucket.get_nodes() for bucket in buckets]

    def entries(self) -> list[TableEntry]:
        return [entry for bucket in self.buckets for entry in bucket.nodes.values()]

    def useless(self, since: float) -> list[Contact]:
        """From each bucket with replacements, the least useful member, if not useful `since`."""
        contested = (bucket for bucket in self.buckets if bucket.replacement_nodes)
        worst = (min(each.nodes.values(), key=lambda entry: entry.useful) for each in contested)
        return [entry.contact for entry in worst if entry.useful < since]

    def __len__(self) -> int:
        return sum(map(len, self.buckets))

    def _index(self, position: int) -> int:
        return bisect_right(self.buckets, position, key=lambda bucket: bucket.range[0]) - 1

    def _exceeds_ip_limits(self, contact: Contact, groups: frozenset[bytes]) -> bool:
        """Replacements count too, because they later become members without this check."""
        home = self.buckets[self._index(contact.position)]
        for group in groups:
            homes = [
                bucket
                for bucket in self.buckets
                for entry in (*bucket.nodes.values(), *bucket.replacement_nodes.values())
                if group in entry.groups and entry.id != contact.id
            ]
            if len(homes) >= MAX_PER_IP_GROUP or homes.count(home) >= MAX_PER_IP_GROUP_IN_BUCKET:
                return True
        return False
