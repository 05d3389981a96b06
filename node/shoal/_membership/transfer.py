"""Sends a peer the records and profiles that it lacks, a page at a time.

The receiver asks for each further page, with an empty message. It must hold every page before it
can judge any, so it takes only a few long transfers at once. A short one never waits, and the
news of a removal is usually short. A peer that is not a member never delays one that is.
"""

import asyncio
from contextlib import AsyncExitStack
from typing import Protocol

from shoal._membership.store import RosterStore
from shoal_protocol import Buffer, ProtocolError
from shoal_protocol.membership.messages import (
    MAX_MESSAGE_BYTES,
    RosterPage,
    RosterSummary,
    pages_of,
)
from shoal_protocol.membership.roster import MAX_RECORDS
from shoal_protocol.wire import PeerId

ANSWER_SECONDS = 10.0
TRANSFER_SECONDS = 600.0
"""Enough for the largest roster at 250 kbit/s. Otherwise a thief could pad the roster until its
removal no longer got through to a member on a slow line."""
SHORT_TRANSFER_PAGES = 2
MAX_PAGES = 512
MAX_LONG_TRANSFERS = 4
MAX_LONG_TRANSFERS_FROM_OUTSIDERS = 1


class MessageLink(Protocol):
    """A `Stream`, or a `Prelude`."""

    peer: PeerId

    async def read_message(self, limit: int) -> bytes | None: ...

    async def write_message(self, data: Buffer) -> None: ...


async def next_message(link: MessageLink) -> bytes:
    async with asyncio.timeout(ANSWER_SECONDS):
        message = await link.read_message(MAX_MESSAGE_BYTES)
    if message is None:
        raise ProtocolError("it ended the conversation early")
    return message


class RosterTransfers:
    """The caller sets a deadline for the whole."""

    def __init__(self, store: RosterStore) -> None:
        self._store = store
        self._members_slots = asyncio.Semaphore(MAX_LONG_TRANSFERS)
        self._outsiders_slots = asyncio.Semaphore(MAX_LONG_TRANSFERS_FROM_OUTSIDERS)

    async def send(self, link: MessageLink, theirs: RosterSummary) -> None:
        records = self._store.roster.missing_from(theirs.landmarks)
        profiles = self._store.profiles.differing_from(theirs.buckets)
        for page in pages_of([it.encoded for it in records], [it.encoded for it in profiles]):
            await link.write_message(page.encode())
            if page.more:
                await link.read_message(0)

    async def receive(self, link: MessageLink) -> None:
        """Receive, and merge if the store will."""
        records: list[bytes] = []
        profiles: list[bytes] = []
        async with AsyncExitStack() as held:
            for number in range(1, MAX_PAGES + 1):
                page = RosterPage.decode(data := await next_message(link))
                if page.more and len(data) < MAX_MESSAGE_BYTES // 2:
                    raise ProtocolError("it draws a transfer out with pages that are not full")
                records += page.records
                profiles += page.profiles
                if max(len(records), len(profiles)) > MAX_RECORDS:
                    break
                if not page.more:
                    return await self._store.merge(link.peer, records, profiles)
                if number == SHORT_TRANSFER_PAGES:
                    is_member = self._store.trusts(link.peer)
                    slots = self._members_slots if is_member else self._outsiders_slots
                    await held.enter_async_context(slots)
                await link.write_message(b"")
        raise ProtocolError("it sent more than any roster holds")
