"""One attempt to fetch a request's content."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager, suppress

from shoal._exchange.session import Sessions
from shoal._files.entry import DagEntry
from shoal._files.pinning import fetch_whole
from shoal._files.resolver import resolve
from shoal._net import Host
from shoal._pin_service.queue import FetchJob
from shoal._runtime import Tasks
from shoal._store.interface import Lease
from shoal.errors import InvalidInput, NotFound, Unreachable
from shoal_protocol import FormatError
from shoal_protocol.wire import Multiaddr, PeerId

ORIGINS_HEAD_START_SECONDS = 1.0


class RequestFetcher:
    def __init__(self, host: Host, sessions: Sessions, *, local_only: bool) -> None:
        self._host, self._sessions, self._local_only = host, sessions, local_only

    async def fetch(self, job: FetchJob, lease: Lease) -> DagEntry:
        """Returns once the lease holds the whole DAG."""
        try:
            async with (
                self._dialling(() if self._local_only else job.request.pin.origins),
                self._sessions.open(
                    lease=lease, timeout=job.timeout, progress=job.progress, local=self._local_only
                ) as session,
            ):
                entry = await resolve(session, job.request.root, follow_manifests=False)
                await fetch_whole(session, entry)
                return entry
        except NotFound as error:
            if self._local_only:
                raise InvalidInput(f"{error}, since the http_local_only setting is on") from None
            raise

    @asynccontextmanager
    async def _dialling(self, origins: Iterable[str]) -> AsyncIterator[None]:
        """A session asks every connected peer. Origins are dialled as a provider's addresses are,
        and not as the user's own: a client may have passed them on from anyone."""
        failures: list[str] = []

        async def dial(peer: PeerId, addrs: list[Multiaddr]) -> None:
            try:
                await self._host.connect(peer, addrs)
            except Unreachable as error:
                failures.append(str(error))

        tasks = Tasks()
        try:
            peers = _by_peer(origins)
            peers.pop(self._host.id, None)
            if dials := [tasks.spawn(dial(peer, addrs)) for peer, addrs in peers.items()]:
                # On a node that has no peer and does not listen, a session gives up at once.
                head_start = ORIGINS_HEAD_START_SECONDS if self._host.listens else None
                await asyncio.wait(dials, timeout=head_start)
            yield
        except NotFound as error:
            if failures:
                cause = str(error).rstrip(".")
                raise NotFound(f"{cause}. An origin was not reached: {failures[0]}") from None
            raise
        finally:
            await tasks.close()


def _by_peer(origins: Iterable[str]) -> dict[PeerId, list[Multiaddr]]:
    """Origins are only hints, so one that cannot be read, or that names no peer, is left out."""
    addrs: dict[PeerId, list[Multiaddr]] = {}
    for text in origins:
        with suppress(FormatError):
            addr = Multiaddr.parse(text)
            if peer := addr.peer_id:
                addrs.setdefault(peer, []).append(addr.without_peer())
    return addrs
