import asyncio

from shoal._nat.autonat import DIAL_BACKS_PER_IP, DIAL_BACKS_PER_WINDOW, RECHECK_SECONDS
from shoal_protocol.dht.scope import WAN
from shoal_protocol.wire import Multiaddr, autonat
from shoal_protocol.wire.autonat import PROTOCOL, Response, ResponseStatus
from tests.support.swarms import simulated, swarm

INTERNET = {"place": "public", "public": True}


def serves(node):
    return WAN.protocol in node.core.host.protocols


async def ask(asker, server, *, claim=None, addr=None):
    with await asker.core.host.open_stream(server.id, PROTOCOL) as stream:
        await stream.write_message(autonat.encode_request(claim or asker.id, [addr or asker.addr]))
        return Response.decode(await stream.read_message(1024))


def lie(server, addr):
    async def answer(stream):
        await stream.read_message(1024)
        await stream.write_message(Response(ResponseStatus.OK, addr).encode())

    server.core.host.protocols[PROTOCOL] = answer


@simulated
async def test_a_node_serves_the_public_dht_only_while_it_can_be_dialled(sim):
    node = await sim.start_node(**INTERNET)
    assert (node.core.autonat.status, serves(node)) == ("unknown", False)
    for _ in range(5):
        await sim.start_node(bootstrap=[node], **INTERNET)
    await sim.until(lambda: node.core.autonat.votes == (4, 0), timeout=5)
    assert serves(node)
    assert node.core.host.own_addrs["confirmed"] == [node.addr.without_peer()]
    for firewalled, status in [(True, "private"), (False, "public")]:
        node.transport.firewalled = firewalled
        await asyncio.sleep(RECHECK_SECONDS + 30)
        assert (node.core.autonat.status, serves(node)) == (status, not firewalled)


@simulated
async def test_a_verdict_lapses_when_nobody_is_left_to_confirm_it(sim):
    node, other = await swarm(sim, 2, **INTERNET)
    await sim.until(lambda: serves(node))
    await other.crash()
    await asyncio.sleep(RECHECK_SECONDS + 1)
    assert (node.core.autonat.status, serves(node)) == ("unknown", False)


@simulated
async def test_a_node_behind_nat_stays_a_client_despite_one_liar(sim):
    servers = await swarm(sim, 3, **INTERNET)
    node = sim.add_node(bootstrap=servers, place="nat", public=True)
    await node.start()
    await sim.until(lambda: node.core.autonat.votes == (0, 3))
    seen_at = servers[0].core.host.connection(node.id).remote_addr
    lie(servers[0], Multiaddr.tcp(str(seen_at.ip), node.addr.tcp_port))
    lie(servers[1], servers[1].addr)  # not an address that was asked about, so no vote at all
    await asyncio.sleep(RECHECK_SECONDS + 30)
    assert node.core.autonat.votes == (1, 1)
    assert (node.core.autonat.status, serves(node)) == ("private", False)
    assert node.core.host.own_addrs["confirmed"] == []


@simulated
async def test_a_server_dials_back_only_the_asker(sim):
    server, asker, bystander = await swarm(sim, 3, place="public")
    assert await ask(asker, server, addr=bystander.addr) == (
        ResponseStatus.OK,
        asker.addr.without_peer(),
    )
    assert (await ask(asker, server, claim=bystander.id)).status == ResponseStatus.BAD_REQUEST
    server, asker = await swarm(sim, 2, place="lan")
    assert (await ask(asker, server)).status == ResponseStatus.DIAL_REFUSED


@simulated
async def test_dial_backs_are_limited_for_each_address_and_in_all(sim):
    server = await sim.start_node(place="public")
    served = []
    for _ in range(DIAL_BACKS_PER_WINDOW // DIAL_BACKS_PER_IP + 1):
        asker = await sim.start_node(bootstrap=[server], place="public", dht="client")
        answers = await asyncio.gather(*(ask(asker, server) for _ in range(5)))
        served.append([answer.status for answer in answers].count(ResponseStatus.OK))
    assert served == [DIAL_BACKS_PER_IP] * (len(served) - 1) + [0]
    await asyncio.sleep(60)
    assert (await ask(asker, server)).status == ResponseStatus.OK
