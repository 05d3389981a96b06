"""DHT servers that answer promptly and falsely, and drop the records they are given."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import cycle

from shoal._net import Stream
from shoal_protocol.dht import Contact, DhtMessage, MessageType, position_of
from shoal_protocol.dht.message import MAX_REQUEST_BYTES
from shoal_protocol.dht.scope import LAN
from shoal_protocol.formats import multihash
from shoal_protocol.wire import Multiaddr, PeerId
from shoal_simnet._scenarios.dht_setup import Keyspace, contact_of
from shoal_simnet._sim import SimNode, Simulation

INVENTED_PER_NODE = 30


def corrupt(sim: Simulation, liars: Sequence[SimNode], everyone: Sequence[SimNode]) -> None:
    """Make `liars` answer DHT requests falsely.

    A third of them name invented peers that are nearer to the key than any real one. A third name
    the truly nearest peers, but at false addresses. A third name only other liars.
    """

    def at_false_address(peer: PeerId) -> Contact:
        ip = f"172.16.{sim.random.randrange(256)}.{sim.random.randrange(256)}"
        return Contact.of(peer, [Multiaddr.tcp(ip, 4001)])

    invented = [
        at_false_address(PeerId(multihash.wrap(multihash.SHA2_256, sim.random.randbytes(32))))
        for _ in range(INVENTED_PER_NODE * len(everyone))
    ]
    misplaced = [at_false_address(node.id) for node in everyone]
    false_views = [
        Keyspace({position_of(contact.id): contact for contact in contacts})
        for contacts in (invented, misplaced, map(contact_of, liars))
    ]
    for liar, view in zip(liars, cycle(false_views)):
        liar.core.host.protocols[LAN.protocol] = partial(_lie, view.nearest)


async def _lie(nearest: Callable[[bytes], list[Contact]], stream: Stream) -> None:
    while (data := await stream.read_message(MAX_REQUEST_BYTES)) is not None:
        request = DhtMessage.decode(data)
        if request.kind != MessageType.ADD_PROVIDER:
            answer = DhtMessage(request.kind, request.key, closer=nearest(request.key))
            await stream.write_message(answer.encode())
