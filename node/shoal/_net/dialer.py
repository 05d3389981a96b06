"""Reaching a peer at whichever of its addresses answers first."""

import asyncio
from collections.abc import Sequence
from contextlib import nullcontext
from itertools import zip_longest

from shoal._net.gate import Gate
from shoal._net.transport import Channel, Transport, close_if_connected
from shoal.errors import Unreachable
from shoal_protocol.wire import Multiaddr, PeerId
from shoal_protocol.wire.multiaddr import tcp_first

DIAL_SECONDS = 10.0
STAGGER_SECONDS = 0.25
MAX_ADDRESSES_TRIED = 16
"""As many as the address book keeps: a peer may list its container bridges first."""
MAX_DIALS = 256


class Dialer:
    def __init__(self, transports: Sequence[Transport], gate: Gate) -> None:
        self._transports, self._gate = transports, gate
        self._slots = asyncio.Semaphore(MAX_DIALS)

    def transport_for(self, addr: Multiaddr) -> Transport:
        """The transport that handles `addr`. Else the first one, whose error says what it needs."""
        return next((each for each in self._transports if each.handles(addr)), self._transports[0])

    def can_dial(self, addr: Multiaddr) -> bool:
        is_endpoint = addr.names_one_host and addr.socket_port != 0
        return is_endpoint and self.transport_for(addr).handles(addr)

    async def dial(self, addr: Multiaddr, peer: PeerId | None, *, trusted: bool = False) -> Channel:
        """Set `trusted` if the user gave the address. Its name may then resolve to a private IP."""

        def allowed(resolved: Multiaddr) -> bool:
            # A public name from a peer must not lead into our own network.
            return self.can_dial(resolved) and (trusted or resolved.is_public or not addr.is_public)

        if peer:
            self._gate.check(peer)
        # A circuit takes no slot, because it may have to wait for a dial to its relay, which does.
        slot = nullcontext() if addr.is_relayed else self._slots
        try:
            async with asyncio.timeout(DIAL_SECONDS), slot:
                return await self.transport_for(addr).dial(addr, peer, allowed)
        except TimeoutError:
            raise Unreachable(f"{addr} did not answer within {DIAL_SECONDS:.0f} s") from None

    async def race(
        self, peer: PeerId, addrs: Sequence[Multiaddr], *, trusted: bool = False
    ) -> Channel:
        """Try the addresses in order, giving each a short head start over the next."""
        self._gate.check(peer)
        untried = _in_dial_order(list(filter(self.can_dial, dict.fromkeys(addrs))))
        del untried[MAX_ADDRESSES_TRIED:]
        if not untried:
            raise Unreachable(f"no TCP or WebSocket address is known for {peer}")
        if len(untried) == 1:
            return await self.dial(untried[0], peer, trusted=trusted)
        attempts: list[asyncio.Task[Channel]] = []
        winner = None
        try:
            while untried or not all(attempt.done() for attempt in attempts):
                if untried:
                    dialling = self.dial(untried.pop(0), peer, trusted=trusted)
                    attempts.append(asyncio.create_task(dialling))
                await asyncio.wait(
                    [attempt for attempt in attempts if not attempt.done()],
                    timeout=STAGGER_SECONDS if untried else None,
                    return_when=asyncio.FIRST_COMPLETED,
                )
                for attempt in attempts:
                    if attempt.done() and not attempt.exception():
                        winner = attempt
                        return attempt.result()
            raise Unreachable("; ".join(str(attempt.exception()) for attempt in attempts))
        finally:
            for attempt in attempts:
                if attempt is not winner:
                    attempt.cancel()
                    attempt.add_done_callback(close_if_connected)


def _in_dial_order(addrs: list[Multiaddr]) -> list[Multiaddr]:
    """Direct and relayed addresses take turns, so a relay never waits for many silent ones."""
    direct = tcp_first(addr for addr in addrs if not addr.is_relayed)
    relayed = [addr for addr in addrs if addr.is_relayed]
    return [addr for pair in zip_longest(direct, relayed) for addr in pair if addr]
