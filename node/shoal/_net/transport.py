"""What a host needs from each of its transports. TCP is one, and the simulator has its own.

A transport over a real byte stream gets its channels from `secure_channel` and `upgrade`.
"""

import asyncio
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from shoal_protocol import Buffer
from shoal_protocol.wire import Multiaddr, PeerId, PublicKey
from shoal_protocol.wire.multiaddr import Locality


class CircuitInfo(NamedTuple):
    """What is known of a channel that passes through a relay."""

    relay: PeerId
    locality: Locality
    """Where the peer is, as far as the relay can be believed."""
    same_ip: bool
    """Whether the relay says that it sees the peer at our own IP address."""
    limited: bool
    """Whether the relay will cut it too soon for it to carry content."""


class Receiver(Protocol):
    """Hears what happens on a channel. No call is made from inside `write` or `close`."""

    def received(self, data: Buffer) -> None:
        """The next bytes of the peer's stream, cut anywhere."""

    def drained(self) -> None:
        """The channel was not writable, and now is."""

    def lost(self, reason: str) -> None:
        """The last call: the channel ended, by either side's doing."""


class Channel(Protocol):
    """An ordered, private byte pipe to a peer who has proved its key and agreed on yamux."""

    remote_key: PublicKey
    remote_addr: Multiaddr
    local_addr: Multiaddr
    circuit: CircuitInfo | None

    @property
    def writable(self) -> bool:
        """False while enough is queued to keep the link busy. `write` still works."""

    def start(self, receiver: Receiver) -> None:
        """Deliver to `receiver`, beginning with whatever has arrived already."""

    def write(self, parts: Sequence[Buffer]) -> None:
        """Queue bytes. Does nothing once the channel has ended."""

    def close(self) -> None:
        """End the channel, after a brief attempt to send what is queued."""


class PipeReceiver(Receiver, Protocol):
    """A receiver that may have a place ready for the next bytes, which spares a copy."""

    def room(self) -> memoryview | None: ...

    def filled(self, size: int) -> None:
        """In place of `received`: the next `size` bytes are at the start of `room()`."""


class Pipe(Protocol):
    """What is under a `FramedChannel`. It is like a `Channel`, but encrypts nothing itself."""

    remote_key: PublicKey
    remote_addr: Multiaddr
    local_addr: Multiaddr
    circuit: CircuitInfo | None

    @property
    def writable(self) -> bool: ...

    def start(self, receiver: PipeReceiver) -> None:
        """What `received` is given may be overwritten once that call returns."""

    def write(self, parts: Sequence[Buffer]) -> None: ...

    def limit_queue(self, size: int) -> None:
        """Stop being writable when about this much is waiting to be sent."""

    def close(self) -> None: ...

    def abort(self) -> None: ...


class Acceptor(Protocol):
    """What a transport tells the host about callers and addresses."""

    def admits(self, remote: Multiaddr, handshakes: Sequence[Multiaddr]) -> bool:
        """Whether to begin a handshake, given the callers whose handshakes are under way."""

    def accepted(self, channel: Channel) -> None:
        """A caller finished its handshake."""

    def refresh_addrs(self) -> None:
        """The machine's addresses may have changed."""


class Transport(Protocol):
    """One way to reach peers. It holds the node's key, and gives channels that are upgraded."""

    def handles(self, addr: Multiaddr) -> bool:
        """Whether it is the transport to listen on, or dial, an address of this form."""

    async def listen(self, addr: Multiaddr, acceptor: Acceptor) -> list[Multiaddr]:
        """Accept callers. Returns the addresses to tell peers: port 0 and 0.0.0.0 filled in."""

    def addrs(self) -> list[Multiaddr]:
        """Where all of its listeners can be called now, the likeliest to be reached first."""

    async def dial(
        self, addr: Multiaddr, peer: PeerId | None, allowed: Callable[[Multiaddr], bool]
    ) -> Channel:
        """Connect to `peer`, or to whoever answers if None; raises Unreachable with the cause.

        Only IP addresses that are `allowed` are contacted, whatever a name resolves to. The
        caller sets the deadline: a silent address never answers.
        """

    async def close(self) -> None:
        """Stop listening and end every channel."""


class DirectTransport(Transport, Protocol):
    """TCP, or its simulation. Relays are reached by it, and holes are punched with it."""

    def without_swarm_key(self) -> Transport:
        """Another transport with the same identity, to dial relays outside the private swarm."""

    async def punch(
        self, source: Multiaddr, targets: Sequence[Multiaddr], peer: PeerId, *, initiator: bool
    ) -> Channel:
        """Connect to a peer that is connecting to us at the same time. It tries until cancelled.

        `source` is the local address of one of our outbound channels. The `initiator` takes the
        dialer's part in the handshake.
        """


def close_if_connected(attempt: "asyncio.Future[Channel]") -> None:
    """For a finished attempt whose channel nobody will take."""
    if not attempt.cancelled() and not attempt.exception():
        attempt.result().close()


def is_tcp(addr: Multiaddr) -> bool:
    """Plain TCP, or a /dnsaddr name that may lead to it."""
    return addr.tcp_port is not None or addr.parts[0][0] == "dnsaddr"
