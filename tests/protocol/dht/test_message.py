from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from shoal_protocol import FormatError
from shoal_protocol.dht import Contact, DhtMessage, K, MessageType, snapshot
from shoal_protocol.dht.contact import MAX_ADDRS, MAX_ADDRS_BYTES
from shoal_protocol.dht.providers import MAX_PER_KEY, ProviderStore
from shoal_protocol.dht.values import Validators, ValueStore
from shoal_protocol.wire import Multiaddr
from tests.support.contacts import Numbered, contact, key
from tests.support.damage import damaged

contacts = st.lists(st.integers(0, 1000).map(contact), max_size=5)
messages = st.builds(
    DhtMessage,
    st.sampled_from(MessageType),
    st.binary(),
    st.none() | st.binary(),
    contacts,
    contacts,
)


@given(messages)
def test_a_message_survives_the_wire(message):
    assert DhtMessage.decode(message.encode()) == message


@given(messages.map(DhtMessage.encode).flatmap(damaged))
def test_a_mutated_message_is_refused_or_reads_the_same_when_passed_on(data):
    with suppress(FormatError):
        decoded = DhtMessage.decode(data)
        assert DhtMessage.decode(decoded.encode()) == decoded


@given(messages)
def test_every_prefix_of_a_message_raises_only_format_errors(message):
    data = message.encode()
    for end in range(len(data)):
        with suppress(FormatError):
            assert len(DhtMessage.decode(data[:end]).closer) <= len(message.closer)


@given(st.data())
def test_mutated_saved_state_raises_only_format_errors(data):
    def stores():
        return ProviderStore(), ValueStore(Validators({b"n": Numbered()}))

    providers, values = stores()
    providers.add(key(1), contact(1), 5.0)
    values.put(b"/n/a", b"1", contact(1).id, 0.0)
    records, peers = snapshot.dump_records(providers, values), snapshot.dump_peers([contact(1)])
    with suppress(FormatError):
        snapshot.load_records(data.draw(damaged(records)), *stores())
    with suppress(FormatError):
        assert len(snapshot.load_peers(data.draw(damaged(peers)))) <= 1


def test_put_value_has_no_type_on_the_wire():
    assert (
        DhtMessage(MessageType.PUT_VALUE, b"k", b"v").encode()
        == b"\x12\x01k\x1a\x06\x0a\x01k\x12\x01v"
    )


def test_a_record_under_another_key_is_refused():
    with pytest.raises(FormatError, match="another key"):
        DhtMessage.decode(b"\x12\x01k\x1a\x06\x0a\x01x\x12\x01v")


@pytest.mark.parametrize("outer", [b"", b"\x12\x01k"], ids=["empty", "another"])
def test_an_answer_to_get_value_has_the_key_of_its_record(outer):
    data = b"\x08\x01" + outer + b"\x1a\x06\x0a\x01x\x12\x01v"
    assert DhtMessage.decode(data)[:3] == (MessageType.GET_VALUE, b"x", b"v")


def test_an_unreadable_peer_does_not_spoil_the_rest():
    data = (
        b"\x08\x04"
        + b"\x42\x03\x0a\x01\xff"
        + DhtMessage(MessageType.FIND_NODE, closer=[contact(1)]).encode()
    )
    assert DhtMessage.decode(data).closer == [contact(1)]


def test_peers_beyond_the_bounds_are_left_out():
    crowd = [contact(n) for n in range(MAX_PER_KEY + 5)]
    decoded = DhtMessage.decode(
        DhtMessage(MessageType.GET_PROVIDERS, b"k", None, crowd, crowd).encode()
    )
    assert (len(decoded.closer), len(decoded.providers)) == (K + 1, MAX_PER_KEY)


@pytest.mark.parametrize("host", ["a.example", "a" * 240 + ".example"])
def test_a_long_list_of_addresses_is_cut_and_keeps_tcp(host):
    quic = [Multiaddr.parse(f"/dns/{host}/udp/{port}/quic-v1") for port in range(1, 40)]
    kept = Contact.of(contact(1).id, [*quic, *contact(1).addrs]).addrs
    assert kept[0] == contact(1).addrs[0]
    assert 1 < len(kept) <= MAX_ADDRS
    assert sum(len(bytes(addr)) for addr in kept) <= MAX_ADDRS_BYTES
