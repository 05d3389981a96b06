import pytest

from shoal._net.dns import MAX_ADDRESSES, MAX_LOOKUPS, Resolver, parse_server
from shoal.errors import InvalidInput, Unreachable
from shoal_protocol.wire import Multiaddr, PrivateKey
from tests.support.dns import dns_server

ANN, BOB = (PrivateKey(bytes([n]) * 32).peer_id for n in range(2))
RECORDS = {
    ("host.test", "A"): ["127.0.0.2"],
    ("host.test", "AAAA"): ["::1"],
    ("four.test", "A"): ["127.0.0.4"],
    ("_dnsaddr.all.test", "TXT"): [
        f"dnsaddr=/dnsaddr/ann.test/p2p/{ANN}",
        f"dnsaddr=/ip4/127.0.0.3/tcp/2/p2p/{BOB}",
        "dnsaddr=/dns/missing.test/tcp/1",
        "dnsaddr=junk",
        "v=spf1",
    ],
    ("_dnsaddr.ann.test", "TXT"): [f"dnsaddr=/dns4/host.test/tcp/1/p2p/{ANN}"],
    ("_dnsaddr.loop.test", "TXT"): ["dnsaddr=/dnsaddr/loop.test"],
}


@pytest.fixture
async def server():
    async with dns_server(dict(RECORDS)) as server:
        yield server


async def resolve(server, text):
    return sorted(map(str, await Resolver([server.address]).resolve(Multiaddr.parse(text))))


@pytest.mark.parametrize(
    ("name", "addrs"),
    [
        ("/dns/host.test/tcp/1", ["/ip4/127.0.0.2/tcp/1", "/ip6/::1/tcp/1"]),
        ("/dns/four.test/tcp/1", ["/ip4/127.0.0.4/tcp/1"]),
        (f"/dns4/host.test/tcp/1/p2p/{ANN}", [f"/ip4/127.0.0.2/tcp/1/p2p/{ANN}"]),
        ("/dns6/host.test/tcp/1", ["/ip6/::1/tcp/1"]),
        (f"/dnsaddr/all.test/p2p/{ANN}", [f"/ip4/127.0.0.2/tcp/1/p2p/{ANN}"]),
        (
            "/dnsaddr/all.test",
            [f"/ip4/127.0.0.2/tcp/1/p2p/{ANN}", f"/ip4/127.0.0.3/tcp/2/p2p/{BOB}"],
        ),
    ],
)
async def test_names_resolve_to_ip_addresses(server, name, addrs):
    assert await resolve(server, name) == addrs


async def test_nobody_is_asked_about_localhost(server):
    assert await resolve(server, "/dns4/a.localhost/tcp/1") == ["/ip4/127.0.0.1/tcp/1"]
    assert server.questions == []


@pytest.mark.parametrize(
    "name", ["/dns/missing.test/tcp/1", "/dns6/four.test/tcp/1", "/dnsaddr/loop.test"]
)
async def test_a_name_that_leads_nowhere_is_unreachable(server, name):
    with pytest.raises(Unreachable, match=f"no address for {name}"):
        await resolve(server, name)


async def test_a_failing_server_is_told_apart_from_a_missing_name(server):
    server.failing = True
    with pytest.raises(Unreachable, match=r"cannot look up host\.test.*SERVFAIL"):
        await resolve(server, "/dns/host.test/tcp/1")


async def test_a_name_that_dns_cannot_carry_is_unreachable(server):
    with pytest.raises(Unreachable, match="cannot look up"):
        await resolve(server, f"/dns/{'a' * 64}..test/tcp/1")


async def test_a_zone_cannot_cause_endless_lookups_or_addresses(server):
    for depth in range(100):
        server.records[f"_dnsaddr.n{depth}.test", "TXT"] = [f"dnsaddr=/dnsaddr/n{depth + 1}.test"]
    with pytest.raises(Unreachable):
        await resolve(server, "/dnsaddr/n0.test")
    assert len(server.questions) == MAX_LOOKUPS
    server.records["many.test", "A"] = [f"127.0.1.{n}" for n in range(100)]
    assert len(await resolve(server, "/dns4/many.test/tcp/1")) == MAX_ADDRESSES


async def test_a_long_txt_record_is_joined_and_cached_for_its_ttl(server):
    server.records["long.test", "TXT"] = ["x" * 300]
    resolver = Resolver([server.address])
    assert [await resolver.txt("long.test") for _ in range(2)] == [(["x" * 300], 60)] * 2
    assert len(server.questions) == 1


def test_servers_are_ip_addresses_with_an_optional_port():
    texts = ["127.0.0.1", "127.0.0.1:5353", "::1", "[::1]", "[::1]:5353"]
    assert [parse_server(text)[1] for text in texts] == [53, 5353, 53, 53, 5353]
    for text in ("", "dns.example", "127.0.0.1:", "127.0.0.1:99999"):
        with pytest.raises(InvalidInput, match="not a DNS server"):
            parse_server(text)
