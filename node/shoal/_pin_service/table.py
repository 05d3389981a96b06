"""All requests: on disk, so that they survive a restart, and in memory, to be listed."""

import asyncio
import logging
from collections.abc import Mapping, Sequence

from shoal._pin_service.request import ID_BYTES, PinRequest, RequestedPin
from shoal._store.interface import PinRecord, StateTable
from shoal._store.wrapper_pins import target_of
from shoal._units import format_size
from shoal.errors import CorruptData, NoSpace, ShoalError
from shoal_protocol import FormatError

log = logging.getLogger("shoal.pins")

MAX_REQUESTS = 10_000
MAX_TOTAL_BYTES = 32 * 1024 * 1024
"""For the CIDs, names, origins and metadata of all requests together."""


class TooManyRequests(NoSpace):
    code = "too_many_pins"


class RequestTable:
    def __init__(self, rows: StateTable) -> None:
        self.requests: dict[bytes, PinRequest] = {}
        self._rows = rows
        self._total_bytes = 0
        self._writing = asyncio.Lock()
        self._needs_rewrite = False
        """Whether the rows on disk were set aside, and are yet to be written again."""

    async def load(self, pins: Sequence[PinRecord]) -> None:
        """`pins` are the store's pins of requests. One that no row accounts for becomes a request
        again, so that a lost table leaves no pin that a client cannot list and remove."""
        if damage := await self._read():
            await self._set_aside(damage)
        recovered = self._requests_for(pins)
        self._remember(recovered)
        if recovered or damage:
            log.warning("%d requests to pin were rebuilt from their pins", len(recovered))
            await self._try_to_write(recovered)

    async def add(self, request: PinRequest, replacing: PinRequest | None = None) -> None:
        """One durable step. Raises TooManyRequests."""
        async with self._writing:
            self._require_room(request, replacing)
            changes: dict[bytes, PinRequest | None] = {request.id: request}
            if replacing:
                changes[replacing.id] = None
            await self._write(changes)
            self._remember(changes)

    async def remove(self, request: PinRequest) -> None:
        async with self._writing:
            await self._write({request.id: None})
            self._remember({request.id: None})

    async def record_outcome(self, request: PinRequest) -> None:
        """The outcome stands even if it cannot be written. A restart then tries the request
        again."""
        async with self._writing:
            await self._try_to_write({request.id: request})
            self._remember({request.id: request})

    def _require_room(self, request: PinRequest, replacing: PinRequest | None) -> None:
        advice = "Remove some first. Failed requests count too."
        if not replacing and len(self.requests) >= MAX_REQUESTS:
            raise TooManyRequests(f"this node keeps at most {MAX_REQUESTS:,} requests. {advice}")
        growth = request.size - (replacing.size if replacing else 0)
        if self._total_bytes + growth > MAX_TOTAL_BYTES:
            raise TooManyRequests(
                "the names, origins and metadata of all requests may take "
                f"{format_size(MAX_TOTAL_BYTES)}. {advice}"
            )

    def _remember(self, changes: Mapping[bytes, PinRequest | None]) -> None:
        for key, request in changes.items():
            if old := self.requests.pop(key, None):
                self._total_bytes -= old.size
            if request:
                self.requests[key] = request
                self._total_bytes += request.size

    async def _read(self) -> Exception | None:
        """Remember every row that can be read. Returns the damage, if there is any."""
        damage: Exception | None = None
        try:
            async for page in self._rows.pages():
                for key, row in page:
                    try:
                        self._remember({key: PinRequest.decode(key, row)})
                    except FormatError as error:
                        damage = error
        except CorruptData as error:
            damage = error
        return damage

    def _requests_for(self, pins: Sequence[PinRecord]) -> dict[bytes, PinRequest]:
        replaced = {wrapper for it in self.requests.values() for wrapper in it.replaced}
        times = {it.created_ms for it in self.requests.values()}
        found: dict[bytes, PinRequest] = {}
        created_ms = 0
        for pin in sorted(pins, key=lambda pin: pin.created):
            _, root, key = target_of(pin.cid)
            if key in self.requests or pin.cid in replaced or len(key) != ID_BYTES:
                continue
            created_ms = max(created_ms + 1, int(pin.created * 1000))
            while created_ms in times:
                created_ms += 1
            requested = RequestedPin(str(root), pin.name)
            found[key] = PinRequest(key, root, requested, created_ms, "pinned")
        return found

    async def _try_to_write(self, changes: Mapping[bytes, PinRequest]) -> None:
        try:
            await self._write(changes)
        except ShoalError as error:
            log.warning("the state of a request to pin was not saved: %s", error)

    async def _write(self, changes: Mapping[bytes, PinRequest | None]) -> None:
        try:
            await self._write_rows(changes)
        except CorruptData as error:
            await self._set_aside(error)
            await self._write_rows(changes)

    async def _write_rows(self, changes: Mapping[bytes, PinRequest | None]) -> None:
        if self._needs_rewrite:
            changes = {**self.requests, **changes}
        await self._rows.write({key: it.encode() if it else None for key, it in changes.items()})
        self._needs_rewrite = False

    async def _set_aside(self, damage: Exception) -> None:
        moved_to = await self._rows.set_aside()
        self._needs_rewrite = True
        log.error(
            "the table of requests to pin is damaged (%s), and was moved to %s. All pins stay, "
            "but requests that were not pinned yet may be lost",
            damage,
            moved_to,
        )
