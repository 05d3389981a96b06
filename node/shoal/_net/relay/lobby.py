"""Connections between a member that relays and a machine that has only an invite so far.

Only the inviter can redeem an invite, and it may be behind a relay that admits only members. Such
a relay takes the caller for one purpose: to connect it to that inviter. Neither end may give the
other anything else, so these connections belong to a second host, which serves no protocol but
identify, ping and hop. The node's own host never sees them.
"""

from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

from shoal._net.connection import Connection
from shoal._net.host import Host
from shoal._net.stream import Stream
from shoal._net.transport import Channel
from shoal._runtime import Environment
from shoal._settings import Settings
from shoal.errors import Unreachable
from shoal_protocol.wire import Multiaddr, PeerId
from shoal_protocol.wire.relay import HOP_PROTOCOL

MAX_CONNECTIONS = 64

HopHandler = Callable[[Stream, PeerId], Awaitable[None]]
"""Serves a request to be relayed, which may name only that peer."""


class Lobby:
    def __init__(self, host: Host, settings: Settings, env: Environment) -> None:
        self.on_hop: HopHandler | None = None
        """Set while this node relays for others."""
        self._main, self._settings, self._env = host, settings, env
        self._inviters: dict[Connection, PeerId] = {}
        self._is_used = False
        host.on_invitee.subscribe(self._accept)
        host.on_enforced.subscribe(self._enforce_gate)

    async def connect(self, relay: PeerId, addrs: Sequence[Multiaddr]) -> Connection:
        """A connection to the relay of this node's inviter. Raises Unreachable."""
        assert self._main.gate.screen
        channel = await self._main.dial(relay, addrs, trusted=True)
        try:
            await self._main.gate.screen.ask_for_relay(channel)
        except BaseException:
            channel.close()
            raise
        return self._host.adopt(channel, outbound=True)

    async def close(self) -> None:
        if self._is_used:
            await self._host.close()

    @cached_property
    def _host(self) -> Host:
        self._is_used = True
        settings = replace(self._settings, listen=(), announce=(), max_connections=MAX_CONNECTIONS)
        host = Host(self._main.key, [], settings, self._env)
        host.handle(HOP_PROTOCOL, self._serve)
        host.on_closed.subscribe(lambda connection: self._inviters.pop(connection, None))
        return host

    def _accept(self, channel: Channel, inviter: PeerId) -> None:
        with suppress(Unreachable):
            connection = self._host.adopt(channel, outbound=False)
            if not connection.closed:
                self._inviters[connection] = inviter

    async def _serve(self, stream: Stream) -> None:
        if self.on_hop and (inviter := self._inviters.get(stream.connection)):
            await self.on_hop(stream, inviter)

    def _enforce_gate(self) -> None:
        """The callers' invites may have ended, and our own relay may have been removed. A caller
        that is entitled to more will call again."""
        for connection in self._host.all_connections() if self._is_used else ():
            if not connection.outbound or self._main.gate.refuses(connection.peer):
                connection.close("the swarm's members have changed")
