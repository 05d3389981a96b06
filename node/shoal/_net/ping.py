"""libp2p's ping: the peer echoes 32 bytes."""

import asyncio

from shoal._net.connection import Connection
from shoal._net.stream import Stream, StreamError
from shoal._runtime import now

PROTOCOL = "/ipfs/ping/1.0.0"
PING_BYTES = 32
TIMEOUT_SECONDS = 10.0
IDLE_SECONDS = 60.0


async def send(connection: Connection, payload: bytes) -> float:
    """Returns the round-trip time, in seconds."""
    started = now()
    with connection.open_stream(PROTOCOL) as stream:
        try:
            async with asyncio.timeout(TIMEOUT_SECONDS):
                await stream.write(payload)
                echoed = await stream.read_exactly(PING_BYTES)
        except TimeoutError:
            raise StreamError(f"{connection.peer} did not answer a ping") from None
    if echoed != payload:
        raise StreamError(f"{connection.peer} answered a ping with other bytes")
    connection.record_rtt(rtt := now() - started)
    return rtt


async def answer(stream: Stream) -> None:
    while True:
        async with asyncio.timeout(IDLE_SECONDS):
            if await stream.at_end():
                return
            await stream.write(await stream.read_exactly(PING_BYTES))
