"""Targets for what members send each other about copies, and for what a replica saves."""

from random import Random

from shoal_protocol import varint
from shoal_protocol.formats import RAW, Cid, multihash
from shoal_protocol.membership.profiles import Offer
from shoal_protocol.replication import messages
from shoal_protocol.replication.actions import CheckCopy, DropCopy, FetchCopy, SendToMembers
from shoal_protocol.replication.policy import ReplicaPolicy
from shoal_protocol.replication.replica import Replica
from shoal_protocol.replication.roots import CopyState
from shoal_protocol.replication.wishes import Wish
from shoal_protocol.wire import PeerId
from tests.fuzz.target import target

OWN, PEER, OTHER = (PeerId.of_key(bytes([n]) * 36) for n in range(3))
ROOT, NEXT = (bytes(Cid.of(data, RAW, multihash.SHA2_256)) for data in (b"a", b"b"))
WISH = Wish(7, ROOT, 2, 100, PEER, "data", bytes(8), 1)
STATUS = messages.HolderStatus(1, 2, 3, 3, 400, "it failed")
MESSAGES = [
    messages.Subscribe(0),
    messages.Holdings(STATUS, 1, 0, [(ROOT, CopyState.HELD), (NEXT, CopyState.CLAIMED)], True),
    messages.WishChanges([WISH], [9], 1),
    messages.WishChanges([WISH._replace(id=8, root=NEXT, ordinal=2, parent=ROOT)], [], 0),
    messages.GroupDigests(list(range(64))),
    messages.BucketDigests([(0, list(range(64)))]),
    messages.KnownWishes([(0, [7], [9])]),
    messages.CopyQuery(1, ROOT, 1.5, 7),
    messages.CopyReport(1, True, 2, 3, 4, "it failed", True),
    messages.Vouch(ROOT, [OTHER], [PEER]),
    messages.WishChanges([], [7], 0),
    messages.Subscribe(None),
]
OFFER = Offer(250, "home")


def linked_replica(rows=()):
    replica = Replica(OWN, ReplicaPolicy(20.0, 30.0, 10.0), Random(1), 0.0, 0.0)
    replica.saved.load(rows)
    replica.start({}, is_active=True)
    replica.set_members({OWN: OFFER, PEER: Offer(1000), OTHER: Offer(1000)}, OFFER)
    replica.set_store_room(10**6)
    replica.link(PEER)
    return replica


def run_until(replica, end):
    """Every job succeeds at once."""
    for _ in range(1000):
        now = min(end, max(replica.deadline, replica.view.clock.now))
        replica.advance(now, now)
        actions = replica.step()
        for action in actions:
            if isinstance(action, SendToMembers):
                messages.encode(action.message)
            elif isinstance(action, FetchCopy):
                replica.fetched(action.root, 0, 0.0)
            elif isinstance(action, CheckCopy):
                replica.checked(action.kind, True)
            elif isinstance(action, DropCopy):
                replica.dropped(action.root)
        if now >= end and not actions:
            return
    raise AssertionError("the replica does not come to rest")


def conversation(replica, data):
    offset = 0
    while offset < len(data):
        size, offset = varint.decode(data, offset)
        if (message := messages.decode(data[offset : offset + size])) is not None:
            replica.receive(PEER, message)
        run_until(replica, replica.view.clock.now + 7)
        offset += size


CONVERSATION = b"".join(varint.prefixed(messages.encode(message)) for message in MESSAGES)


@target(*map(messages.encode, MESSAGES))
def copies_messages(data):
    if (message := messages.decode(data)) is not None:
        again = messages.decode(messages.encode(message))
        assert again == message or isinstance(message, messages.CopyQuery)  # Its time is rounded.


@target(CONVERSATION)
def copies_conversations(data):
    conversation(replica := linked_replica(), data)
    assert 0 <= replica.view.inventory.used <= OFFER.size
    rows = sorted(pair for pair in replica.saved.take_unsaved().items() if pair[1] is not None)
    restarted = Replica(OWN, replica.view.policy, Random(1), 0.0, 0.0)
    try:
        restarted.saved.load(rows)
    except ValueError as error:
        raise AssertionError("it cannot read what it saved") from error
    assert restarted.view.roots.wishes.digest == replica.view.roots.wishes.digest


def _saved_rows():
    conversation(replica := linked_replica(), CONVERSATION)
    rows = sorted(pair for pair in replica.saved.take_unsaved().items() if pair[1] is not None)
    return b"".join(varint.prefixed(part) for row in rows for part in row)


@target(_saved_rows())
def saved_copies(data):
    parts, offset = [], 0
    while offset < len(data):
        size, offset = varint.decode(data, offset)
        parts.append(data[offset : offset + size])
        offset += size
    linked_replica(sorted(dict(zip(parts[::2], parts[1::2], strict=False)).items())).step()
