import random

import pytest

from shoal_protocol.dht import K, position_of
from shoal_protocol.dht.keyspace import random_key, shared_bits
from shoal_protocol.dht.scope import LAN, WAN, ip_groups
from shoal_protocol.dht.table import Table
from shoal_protocol.wire import Multiaddr, PeerId
from tests.support.contacts import contact, distance, key

OWN = contact("own")
CROWD = [contact(n) for n in range(1500)]
FAR = [each for each in CROWD if shared_bits(each.position, OWN.position) == 0]


def table_of(contacts):
    table = Table(OWN.id)
    for each in contacts:
        table.add(each, 0.0)
    return table


def test_nearest_is_exact():
    table = table_of(CROWD)
    members = [entry.contact for entry in table.entries()]
    for target in [OWN.id, *map(key, range(5000, 5200))]:
        expected = sorted(members, key=lambda each: distance(each.id, target))[:K]
        assert table.nearest(position_of(target)) == expected


def test_each_prefix_length_keeps_its_first_twenty_peers():
    *closed, own = table_of(CROWD).by_prefix()
    for shared, bucket in enumerate(closed):
        fitting = [each for each in CROWD if shared_bits(each.position, OWN.position) == shared]
        assert [entry.contact for entry in bucket] == fitting[:K]
    rest = [each for each in CROWD if shared_bits(each.position, OWN.position) >= len(closed)]
    assert [entry.contact for entry in own] == rest


@pytest.mark.parametrize("position", [0, 2**255 - 1, 2**255, 2**256 - 1])
def test_a_peer_on_the_edge_of_a_bucket_has_a_place(position):
    table, edge = table_of(CROWD[:25]), contact("edge")._replace(position=position)
    assert len(table.buckets) > 1
    assert table.add(edge, 0.0)
    assert table.nearest(position, 1) == [edge]


def test_a_node_is_not_in_its_own_table():
    assert len(table_of([OWN])) == 0


def test_the_newest_waiting_peer_replaces_one_that_is_removed():
    table = table_of(FAR[: 3 * K])
    table.remove(FAR[0])
    assert {entry.contact for entry in table.entries()} == {*FAR[1:K], FAR[3 * K - 1]}


def test_a_useless_peer_is_named_only_while_another_waits():
    table = table_of(FAR[:K])
    for entry in table.entries()[1:]:
        entry.useful = 50.0
    assert table.useless(since=100.0) == []
    table.add(FAR[K], 60.0)
    assert table.useless(since=100.0) == [FAR[0]]
    assert table.useless(since=0.0) == []


def test_one_ip_group_gets_two_places_in_a_bucket_and_three_in_all():
    table = table_of(CROWD[:60])
    for each in CROWD[:60]:
        table.remove(each)
    for number, each in enumerate(CROWD):
        table.add(each, 0.0, ip_groups([Multiaddr.tcp(f"8.8.{number % 256}.1", 1)]))
    assert len(table) == 3
    assert max(map(len, table.buckets)) <= 2
    assert table.add(contact("other"), 0.0, ip_groups([Multiaddr.tcp("8.9.0.1", 1)]))


@pytest.mark.parametrize(
    ("text", "scopes"),
    [
        ("/ip4/127.0.0.1/tcp/1", [LAN]),
        ("/ip4/192.168.1.2/tcp/1", [LAN]),
        ("/ip6/fd00::1/tcp/1", [LAN]),
        ("/ip4/8.8.8.8/tcp/1", [WAN]),
        ("/ip6/2606:4700::1/tcp/1", [WAN]),
        ("/dns4/example.org/tcp/1", [WAN]),
        (f"/ip4/8.8.8.8/tcp/1/p2p/{OWN.id}/p2p-circuit", []),
    ],
)
def test_an_address_fits_one_dht_at_most(text, scopes):
    assert [scope for scope in (LAN, WAN) if scope.fits(Multiaddr.parse(text))] == scopes


@pytest.mark.parametrize("shared", [0, 3, 9])
def test_a_refresh_key_is_a_peer_id_in_its_bucket(shared):
    found = PeerId.from_bytes(random_key(OWN.position, shared, random.Random(1)))
    assert distance(found, OWN.id).bit_length() == 256 - shared
