"""Keeping one port forwarded on one router.

With no lease, all protocols are probed at once, and those that the router speaks are asked in
order until one gives a mapping. While a lease runs, only its own protocol is asked, so that the
router never holds two mappings for us.

A renewal is the same request as the first. It therefore also restores a mapping that the router
lost in a restart, and learns of a new external address. If renewals fail, a timer withdraws the
address when the lease ends, even in the middle of a request.
"""

import asyncio
import logging
from collections.abc import Callable, Sequence
from contextlib import suppress

from shoal._nat.port_mapping import status
from shoal._nat.port_mapping.client import (
    BadRouterAnswer,
    MappingClient,
    MappingFailure,
    MappingTarget,
    NoExternalAddress,
    RouterSilent,
)
from shoal._nat.port_mapping.status import MappingStatus
from shoal._runtime import Tasks, now, woken
from shoal_protocol.wire import Multiaddr

LEASE_SECONDS = 600
"""What we ask for. It is also how long a mapping outlasts a node that was killed."""
MAX_RENEWAL_SECONDS = 180.0
"""How long a restart of the router, or a new external address, can go unnoticed."""
FIRST_RETRY_SECONDS = 2.0
MAX_RETRY_SECONDS = 300.0
REMOVAL_SECONDS = 1.8

log = logging.getLogger("shoal.port_mapping")


class PortForwarding:
    def __init__(
        self,
        target: MappingTarget,
        clients: Sequence[MappingClient],
        report: Callable[[MappingStatus, list[Multiaddr]], None],
    ) -> None:
        """`report` gets each outcome, with the addresses to advertise from then on."""
        self.target = target
        self._clients, self._report = clients, report
        self._tasks = Tasks()
        self._due = asyncio.Event()
        self._lease_holder: MappingClient | None = None
        self._lease_end: asyncio.TimerHandle | None = None
        self._to_unmap: dict[MappingClient, None] = {}
        """The clients that have had a mapping, and one that is asking for a mapping now."""

    def start(self) -> None:
        self._tasks.spawn(self._keep_mapped())

    def ask_now(self) -> None:
        self._due.set()

    async def close(self) -> None:
        """Remove the mapping, if the router answers in time. Nothing is reported any more."""
        self._forget_lease()
        await self._tasks.close()
        with suppress(TimeoutError):
            async with asyncio.timeout(REMOVAL_SECONDS):
                await asyncio.gather(*map(_unmap, self._to_unmap))

    async def _keep_mapped(self) -> None:
        retry_seconds = FIRST_RETRY_SECONDS
        while True:
            holder = self._lease_holder
            renew_at = await (self._renew(holder) if holder else self._try_all())
            if renew_at is None:
                await woken(self._due, now() + retry_seconds)
                retry_seconds = min(2 * retry_seconds, MAX_RETRY_SECONDS)
            else:
                await woken(self._due, renew_at)
                retry_seconds = FIRST_RETRY_SECONDS

    async def _renew(self, client: MappingClient) -> float | None:
        """When to renew next, or None after a failure."""
        try:
            return await self._map(client)
        except MappingFailure as failure:
            log.debug("no renewal by %s: %r", client.name, failure)
            if isinstance(failure, NoExternalAddress):  # The old address leads here no longer.
                self._end_lease(status.failed(self.target, failure, client.name))
            return None

    async def _try_all(self) -> float | None:
        """When to renew, or None if no protocol gave a mapping."""
        probes = [self._tasks.spawn(_is_spoken(client)) for client in self._clients]
        failures: list[tuple[MappingFailure, str]] = []
        try:
            for client, is_spoken in zip(self._clients, probes, strict=True):
                try:
                    if await is_spoken:
                        return await self._map(client)
                except MappingFailure as failure:
                    log.debug("no mapping by %s: %r", client.name, failure)
                    failures.append((failure, client.name))
        finally:
            for probe in probes:
                probe.cancel()
        if failures:
            self._report(status.failed(self.target, *min(failures, key=_vagueness)), [])
        else:
            self._report(status.unanswered(self.target), [])
        return None

    async def _map(self, client: MappingClient) -> float:
        asked_at, has_had_mapping = now(), client in self._to_unmap
        self._to_unmap[client] = None
        try:
            lease = await client.map(LEASE_SECONDS)
        except MappingFailure as failure:
            # After silence, the mapping may have been made and only the answer lost.
            if not has_had_mapping and not isinstance(failure, RouterSilent):
                del self._to_unmap[client]
            raise
        if not (lease.seconds and lease.external_port):
            raise BadRouterAnswer("it grants no port, or no time")
        seconds = min(lease.seconds, LEASE_SECONDS)
        self._forget_lease()
        self._lease_holder = client
        self._lease_end = asyncio.get_running_loop().call_at(
            asked_at + seconds, self._end_lease, status.lapsed(self.target)
        )
        outcome = status.granted(self.target, lease, client.name)
        self._report(outcome, [status.external_addr(lease)] if outcome.mapped else [])
        return asked_at + min(seconds / 2, MAX_RENEWAL_SECONDS)

    def _end_lease(self, reason: MappingStatus) -> None:
        self._forget_lease()
        self._report(reason, [])
        self.ask_now()  # The other protocols have their turn now.

    def _forget_lease(self) -> None:
        if self._lease_end:
            self._lease_end.cancel()
        self._lease_holder = self._lease_end = None


def _vagueness(failed: tuple[MappingFailure, str]) -> tuple[bool, bool]:
    """Behind another NAT, miniupnpd says so by NAT-PMP, but "out of resources" by PCP."""
    failure, _ = failed
    return not isinstance(failure, NoExternalAddress), isinstance(failure, RouterSilent)


async def _is_spoken(client: MappingClient) -> bool:
    try:
        await client.probe()
    except MappingFailure:
        return False
    return True


async def _unmap(client: MappingClient) -> None:
    try:
        await client.unmap()
    except MappingFailure as failure:
        log.debug("no removal by %s: %r", client.name, failure)
