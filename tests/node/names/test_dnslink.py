import pytest

from shoal.errors import NotFound, Stalled
from shoal_protocol.formats import Cid
from tests.support.dns import dns_server

PATH = f"/ipfs/{Cid.of(b'site')}"


@pytest.fixture
async def server():
    async with dns_server({("_dnslink.site.test", "TXT"): ["v=spf1", f"dnslink={PATH}"]}) as server:
        yield server


@pytest.fixture
async def names(server, make_core):
    return (await make_core(dns_servers=(server.address,))).names


async def test_a_domain_resolves_with_the_ttl_of_its_record(names):
    assert await names.lookup("/ipns/Site.test/a") == (f"{PATH}/a", 60)


async def test_domains_and_keys_lead_to_each_other(names, server):
    name = (await names.publish("/ipns/site.test/b")).name
    server.records["_dnslink.alias.test", "TXT"] = [f"dnslink=/ipns/{name}/c"]
    assert (await names.lookup("alias.test")).path == f"{PATH}/b/c"


async def test_a_domain_without_a_link_is_told_what_it_needs(names):
    with pytest.raises(NotFound, match=r"TXT record at _dnslink\.other\.test"):
        await names.lookup("other.test")


async def test_a_dns_failure_is_not_taken_for_a_missing_link(names, server):
    server.failing = True
    with pytest.raises(Stalled, match="SERVFAIL"):
        await names.lookup("site.test")


async def test_a_local_request_asks_no_server(names, server):
    with pytest.raises(NotFound, match="may not use the network"):
        await names.lookup("site.test", local=True)
    assert server.questions == []


async def test_a_peer_is_reached_through_dnsaddr(server, make_core):
    target = await make_core()
    port = target.host.addrs[0].tcp_port
    server.records["peer.test", "A"] = ["127.0.0.1"]
    server.records["_dnsaddr.swarm.test", "TXT"] = [
        f"dnsaddr=/dns/peer.test/tcp/{port}/p2p/{target.host.id}"
    ]
    joiner = await make_core(bootstrap=["/dnsaddr/swarm.test"], dns_servers=(server.address,))
    assert joiner.host.connection(target.host.id)
