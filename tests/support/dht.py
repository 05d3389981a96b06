"""For tests of the DHT on the simulated network."""

import asyncio

from shoal_protocol.dht import DhtMessage
from shoal_protocol.dht.message import MAX_ANSWER_BYTES
from shoal_protocol.dht.scope import LAN
from shoal_simnet._scenarios.dht_setup import new_content


async def star(sim, count, **options):
    """Nodes that are given only the first of them, and have had time to meet."""
    nodes = [await sim.start_node(**options)]
    nodes += [await sim.start_node(bootstrap=nodes[:1], **options) for _ in range(count - 1)]
    await asyncio.sleep(5)
    return nodes


def members(node, name="lan"):
    (view,) = [view for view in node.core.routing.table() if view.name == name]
    return {peer.id for bucket in view.buckets for peer in bucket}


def records(node):
    return sum(view.provider_records for view in node.core.routing.table())


async def publish(sim, node):
    cid = await new_content(sim, node)
    await node.core.routing.announced(cid)
    return cid


async def providers(node, cid, **options):
    return [peer.id async for peer in node.core.routing.find_providers(cid.multihash, **options)]


async def send(sender, receiver, *requests, scope=LAN):
    """Everything that comes back on one stream. Raises StreamError if it is reset."""
    addrs = [receiver.addr.without_peer()]
    with await sender.core.host.open_stream(receiver.id, scope.protocol, addrs) as stream:
        for request in requests:
            await stream.write_message(request if isinstance(request, bytes) else request.encode())
        stream.close()
        answers = []
        while (data := await stream.read_message(MAX_ANSWER_BYTES)) is not None:
            answers.append(DhtMessage.decode(data))
        return answers


def answer_with(node, scope, answer):
    """From now on the node gives `answer(request)`, whatever it knows."""

    async def serve(stream):
        request = DhtMessage.decode(await stream.read_message(MAX_ANSWER_BYTES))
        await stream.write_message(answer(request).encode())

    node.core.host.protocols[scope.protocol] = serve
