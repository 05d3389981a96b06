"""The sockets of a hole punch over TCP.

A router lets a packet in only if it answers one that went out. So both peers connect at once, each
from a port whose outer address the other knows, and the two SYNs make one connection.

That port is the local port of a connection that exists already, usually the one to the relay,
which has told us how it looks from outside. Other implementations use the listening port. To share
that, they must let any program bind it, and then a second daemon would start without an error.

For the length of a punch we also listen on the port, in case the peer's SYN comes first, or from
another port than it told us. Callers from other IP addresses are turned away.
"""

import asyncio
import random
import socket
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass

from shoal._platform.forking import close_in_children
from shoal._platform.sockets import share_port
from shoal_protocol.wire import Multiaddr

FIRST_RETRY_SECONDS = 0.02
MAX_RETRY_SECONDS = 0.5
"""Some routers answer an early SYN with a reset. Another SYN may then cross the peer's."""
MAX_SOCKETS = 8


@dataclass(eq=False)
class _Punch:
    targets: Sequence[Multiaddr]
    connected: "asyncio.Queue[socket.socket]"
    count: int = 0

    def offer(self, connection: socket.socket) -> None:
        self.count += 1
        if self.count <= MAX_SOCKETS:
            self.connected.put_nowait(connection)
        else:
            connection.close()


class PunchSockets:
    def __init__(self) -> None:
        self._punches: dict[Multiaddr, list[_Punch]] = {}
        """By local address. The punches from one port share its listener."""
        self._listening: dict[Multiaddr, asyncio.Task[None]] = {}

    @contextmanager
    def connecting(
        self, source: Multiaddr, targets: Sequence[Multiaddr]
    ) -> Iterator["asyncio.Queue[socket.socket]"]:
        """Gives a queue of the sockets that get connected. Those left in it are closed."""
        punch = _Punch(targets, asyncio.Queue())
        tasks = [asyncio.create_task(_connect(source, target, punch)) for target in targets]
        if source not in self._punches:
            self._listening[source] = asyncio.create_task(self._accept(source))
        self._punches.setdefault(source, []).append(punch)
        try:
            yield punch.connected
        finally:
            self._punches[source].remove(punch)
            if not self._punches[source]:
                del self._punches[source]
                tasks.append(self._listening.pop(source))
            for task in tasks:
                task.cancel()
            while not punch.connected.empty():
                punch.connected.get_nowait().close()

    async def _accept(self, source: Multiaddr) -> None:
        with suppress(OSError), _bound(source) as listener:  # Most punches need no listener.
            listener.listen()
            while True:
                connection, sockaddr = await asyncio.get_running_loop().sock_accept(listener)
                if punch := self._expecting(source, Multiaddr.tcp(*sockaddr[:2])):
                    punch.offer(connection)
                else:
                    connection.close()
                await asyncio.sleep(0)  # `sock_accept` never yields while callers are waiting.

    def _expecting(self, source: Multiaddr, caller: Multiaddr) -> _Punch | None:
        punches = self._punches.get(source, [])
        exact = [punch for punch in punches if caller in punch.targets]
        by_ip = [punch for punch in punches if any(it.ip == caller.ip for it in punch.targets)]
        return next(iter(exact + by_ip), None)


async def _connect(source: Multiaddr, target: Multiaddr, punch: _Punch) -> None:
    loop, pause = asyncio.get_running_loop(), FIRST_RETRY_SECONDS
    while True:
        with suppress(OSError), ExitStack() as on_failure:
            connection = on_failure.enter_context(_bound(source))
            await loop.sock_connect(connection, (str(target.ip), target.tcp_port))
            on_failure.pop_all()
            return punch.offer(connection)
        await asyncio.sleep(pause * random.uniform(0.5, 1.5))
        pause = min(2 * pause, MAX_RETRY_SECONDS)


def _bound(addr: Multiaddr) -> socket.socket:
    assert addr.ip is not None
    with ExitStack() as on_failure:
        family = socket.AF_INET6 if addr.ip.version == 6 else socket.AF_INET
        bound = on_failure.enter_context(socket.socket(family))
        bound.setblocking(False)
        close_in_children(bound.fileno())
        share_port(bound)
        bound.bind((str(addr.ip), addr.tcp_port))
        on_failure.pop_all()
    return bound
