import pytest

from shoal_protocol import FormatError
from shoal_protocol.dht import providers, snapshot, values
from shoal_protocol.dht.providers import ProviderStore
from shoal_protocol.dht.values import Validators, ValueStore
from tests.support.contacts import Numbered, contact, key

A, B, C = contact("a"), contact("b"), contact("c")
KEY = key(0)


@pytest.fixture
def store():
    return ProviderStore()


@pytest.fixture
def numbers():
    return ValueStore(Validators({b"n": Numbered()}))


def test_a_key_has_many_providers_and_the_freshest_comes_first(store):
    for expiry, provider in enumerate([A, B, C, A], 10):
        store.add(KEY, provider, expiry)
    assert store.get(KEY, 0) == [A, C, B]
    assert len(store) == 3


def test_records_expire_and_leave_nothing_behind(store):
    store.add(KEY, A, 10)
    store.add(KEY, B, 20)
    assert store.get(KEY, 10) == [B]
    store.expire(20)
    assert (len(store), list(store)) == (0, [])


def test_a_crowd_on_one_key_cannot_displace_its_early_providers(store):
    crowd = [contact(n) for n in range(3 * providers.MAX_PER_KEY)]
    for provider in crowd:
        assert store.add(KEY, provider, 10)
    half = providers.MAX_PER_KEY // 2
    assert set(store.get(KEY, 0)) == {*crowd[:half], *crowd[-half:]}
    assert len(store) == len(list(store)) == providers.MAX_PER_KEY


def test_a_peer_past_its_bound_loses_its_own_stalest_record(store, monkeypatch):
    monkeypatch.setattr(providers, "MAX_PER_PEER", 3)
    store.add(key(1), B, 10)
    for number in [0, 1, 2, 0, 3]:
        store.add(key(number), A, 10)
    assert [store.get(key(number), 0) for number in range(4)] == [[A], [B], [A], [A]]


def test_a_flood_leaves_room_for_modest_peers_and_displaces_nobody(store, monkeypatch):
    monkeypatch.setattr(providers, "MAX_RECORDS", 1000)
    monkeypatch.setattr(providers, "RESERVED_RECORDS", 300)
    store.add(KEY, A, 10)
    for flooder in (B, C):
        for number in range(1, 2000):
            store.add(key(number), flooder, 10)
    accepted = [store.add(key(n), contact(n), 10) for n in range(1000, 1300)]
    assert accepted == [True] * 200 + [False] * 100
    assert (len(store), store.get(KEY, 0)) == (1000, [A])


def test_the_number_of_providers_is_bounded(store, monkeypatch):
    monkeypatch.setattr(providers, "MAX_PROVIDERS", 2)
    assert [store.add(KEY, each, 10) for each in (A, B, C, A)] == [True, True, False, True]


def test_a_worse_value_never_displaces_a_better_one(numbers):
    taken = [numbers.put(b"/n/a", value, A.id, 0) for value in (b"2", b"1", b"2", b"3")]
    assert taken == [True, False, True, True]
    assert numbers.get(b"/n/a", 1) == b"3"
    assert numbers.get(b"/n/a", values.LIFETIME_SECONDS) is None


@pytest.mark.parametrize(
    ("name", "value", "complaint"),
    [
        (b"/n/a", b"forged", "not a number"),
        (b"/n/a", b"9" * (values.MAX_VALUE_BYTES + 1), "at most"),
        (b"/n/" + b"a" * values.MAX_KEY_BYTES, b"9", "at most"),
        (b"/other/a", b"9", "no known namespace"),
        (b"n", b"9", "no known namespace"),
    ],
    ids=["forged", "long value", "long key", "namespace", "no namespace"],
)
def test_a_bad_value_is_refused(numbers, name, value, complaint):
    numbers.put(b"/n/a", b"1", A.id, 0)
    with pytest.raises(FormatError, match=complaint):
        numbers.put(name, value, B.id, 0)
    assert [each.data for each in numbers] == [b"1"]


def test_a_peer_with_too_many_values_can_still_update_them(numbers):
    taken = [numbers.put(b"/n/%d" % n, b"1", A.id, 0) for n in range(values.MAX_PER_PEER + 1)]
    assert taken.count(False) == 1
    assert numbers.put(b"/n/0", b"2", A.id, 0)
    assert numbers.put(b"/n/b", b"1", B.id, 0)


def test_a_full_value_store_takes_updates_only(numbers, monkeypatch):
    monkeypatch.setattr(values, "MAX_STORED_BYTES", 1100)
    monkeypatch.setattr(values, "RESERVED_BYTES", 100)
    assert sum(numbers.put(b"/n/%d" % n, b"1" * 100, A.id, 0) for n in range(20)) == 10
    assert numbers.put(b"/n/0", b"1" * 200, A.id, 0)
    assert not numbers.put(b"/n/1", b"1" * 101, A.id, 0)


def test_saved_records_keep_their_expiry(store, numbers):
    store.add(KEY, A, 10)
    store.add(KEY, B, 20)
    numbers.put(b"/n/a", b"7", A.id, 0)
    new_store, new_numbers = ProviderStore(), ValueStore(Validators({b"n": Numbered()}))
    snapshot.load_records(snapshot.dump_records(store, numbers), new_store, new_numbers)
    assert (new_store.get(KEY, 0), new_store.get(KEY, 15)) == ([B, A], [B])
    assert list(new_numbers) == list(numbers)
