"""Peers that claim every block, and misbehave when they are asked for one."""

import asyncio
from collections.abc import Callable, Sequence
from functools import partial
from itertools import cycle, islice
from typing import TypeAlias

from shoal._net import Host, Stream
from shoal_protocol import varint
from shoal_protocol.bitswap import message
from shoal_protocol.bitswap.message import Presence, WantType
from shoal_protocol.formats import MAX_BLOCK_BYTES, Block, Cid
from shoal_protocol.wire import yamux
from shoal_simnet._scenarios import dht_liars
from shoal_simnet._sim import SimNode, Simulation

Lie: TypeAlias = Callable[[Stream, Cid], None]
"""A lie is called with a stream to the victim, and the CID that the victim asked for."""

_JUNK = bytes(MAX_BLOCK_BYTES + 1)


def wrong_block(stream: Stream, cid: Cid) -> None:
    stream.write_nowait(*message.encode_blocks([Block(cid, _JUNK[:100_000])]))


def unasked_block(stream: Stream, cid: Cid) -> None:
    stream.write_nowait(*message.encode_blocks([Block(Cid.of(b"spam"), b"spam")]))


def oversized_block(stream: Stream, cid: Cid) -> None:
    stream.write_nowait(*message.encode_blocks([Block(cid, _JUNK)]))


def oversized_message(stream: Stream, cid: Cid) -> None:
    stream.write_nowait(varint.encode(1 << 40))


def silence(stream: Stream, cid: Cid) -> None:
    """Send no answer."""


def wrong_batch(stream: Stream, cid: Cid) -> None:
    _send_batch(stream, Block(cid, _JUNK[:100_000]))


def compression_bomb(stream: Stream, cid: Cid) -> None:
    _send_batch(stream, Block(cid, _JUNK))


def _send_batch(stream: Stream, block: Block) -> None:
    assert stream.connection.batches
    stream.connection.batches.write([block], level=1, on_saved=lambda _: None)


def half_a_block(stream: Stream, cid: Cid) -> None:
    stream.write_nowait(varint.encode(MAX_BLOCK_BYTES), _JUNK[:100_000])


def window_overrun(stream: Stream, cid: Cid) -> None:
    ping = stream.connection.open_stream("/ipfs/ping/1.0.0")
    ping.flow.window = len(_JUNK)  # Pretends that the victim has granted this window.
    ping.write_nowait(_JUNK[: 2 * yamux.INITIAL_WINDOW_BYTES])


LIES: list[Lie] = [
    wrong_block,
    silence,
    compression_bomb,
    unasked_block,
    oversized_block,
    half_a_block,
    window_overrun,
    oversized_message,
    wrong_batch,
]


def lie(host: Host, how: Lie) -> None:
    host.handle(message.PROTOCOL, partial(_claim_everything, how))


def never_read(host: Host) -> None:
    """Request every block that the victim asks about, and never read the answers."""

    async def handler(stream: Stream) -> None:
        first = await stream.read_message(message.MAX_MESSAGE_BYTES)
        wants = [
            entry._replace(kind=WantType.BLOCK) for entry in message.decode(first or b"").entries
        ]
        with stream.connection.open_stream(message.PROTOCOL) as back:
            back.write_nowait(message.encode_control(wants))
        await asyncio.Event().wait()

    host.handle(message.PROTOCOL, handler)


async def start(sim: Simulation, count: int, bootstrap: Sequence[SimNode], root: Cid) -> None:
    """Start liars with one misbehaviour each. Each also claims `root` and lies in the DHT."""
    roles: list[Callable[[Host], None]] = [never_read, *(partial(lie, how=how) for how in LIES)]
    liars = []
    for role in islice(cycle(roles), count):
        # A simulated node always reads batches of blocks, so one that never reads takes none.
        node = await sim.start_node(bootstrap=bootstrap, frames=role is not never_read)
        role(node.core.host)
        node.core.routing.advertise(root.multihash)
        liars.append(node)
    dht_liars.corrupt(sim, liars, sim.nodes)


async def _claim_everything(how: Lie, stream: Stream) -> None:
    while (data := await stream.read_message(message.MAX_MESSAGE_BYTES)) is not None:
        entries = message.decode(data).entries
        with stream.connection.open_stream(message.PROTOCOL) as back:
            claims = [Presence(entry.cid, True) for entry in entries if entry.kind is WantType.HAVE]
            back.write_nowait(message.encode_control(presences=claims))
            if asked := [entry.cid for entry in entries if entry.kind is WantType.BLOCK]:
                how(back, asked[0])
