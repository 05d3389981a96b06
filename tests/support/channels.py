"""Bare ends for a transport's channels."""

import asyncio

from shoal_protocol.wire import Multiaddr

ANY_PORT = Multiaddr.parse("/ip4/127.0.0.1/tcp/0")


class Ear:
    """A receiver that remembers all that it is told."""

    def __init__(self, channel):
        self.channel = channel
        self.parts, self.times, self.reasons = [], [], []
        self.size = self.drains = 0
        self._changed = asyncio.Event()
        channel.start(self)

    @property
    def data(self):
        return b"".join(self.parts)

    def received(self, data):
        assert not self.reasons, "data came after the last call"
        self.parts.append(data)
        self.times.append(asyncio.get_running_loop().time())
        self.size += len(data)
        self._changed.set()

    def drained(self):
        self.drains += 1
        self._changed.set()

    def lost(self, reason):
        self.reasons.append(reason)
        self._changed.set()

    async def until(self, condition):
        while not condition():
            self._changed.clear()
            await self._changed.wait()


class Door:
    def __init__(self):
        self.open = True
        self.asked = []
        self.callers = asyncio.Queue()

    def admits(self, remote, handshakes):
        self.asked.append(remote)
        return self.open

    def accepted(self, channel):
        self.callers.put_nowait(channel)


async def listen(transport):
    door = Door()
    [addr] = await transport.listen(ANY_PORT, door)
    return door, addr


async def connect(caller, callee):
    door, addr = await listen(callee)
    ours = await caller.dial(addr, None, lambda _: True)
    return Ear(ours), Ear(await door.callers.get())
