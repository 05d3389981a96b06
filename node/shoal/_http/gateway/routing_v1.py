"""/routing/v1: this node's DHT, for clients that run none."""

import json
from collections.abc import AsyncGenerator
from contextlib import aclosing
from email.utils import formatdate
from typing import Any

from aiohttp import web

from shoal._delegated.records import NDJSON, to_record
from shoal._http.errors import HttpError
from shoal._http.gateway.fetch_limit import FetchLimit
from shoal._http.gateway.negotiation import MEDIA_TYPES
from shoal._http.headers import CORS, accepted, cache_control
from shoal._http.request_body import read_body
from shoal._http.response_body import Body, send_bytes, stream
from shoal._operations.routing import LookUp, PutRecord, Sought
from shoal.errors import InvalidInput, NotFound
from shoal_protocol import FormatError
from shoal_protocol.formats import Cid
from shoal_protocol.names.ipns import MAX_RECORD_BYTES, IpnsRecord
from shoal_protocol.wire import PeerId, PeerInfo

FOUND_SECONDS = 300
NOT_FOUND_SECONDS = 15
DEFAULT_TTL_SECONDS = 60

_RECORD_TYPE = MEDIA_TYPES["ipns-record"]
_LOOKUPS: dict[str, tuple[str, Sought]] = {
    "providers": ("Providers", "providers"),
    "peers": ("Peers", "peer"),
    "dht/closest/peers": ("Peers", "closest"),
}
"""For each route, the field of its answer and what it looks up."""
_LAST_DATE = 253_402_300_799  # the end of the year 9999

Peers = AsyncGenerator[PeerInfo, None]


class RoutingApi:
    def __init__(self, limit: FetchLimit) -> None:
        self._limit = limit
        self._core = limit.core

    async def serve(self, request: web.BaseRequest) -> web.StreamResponse:
        route, _, key = request.path.removeprefix("/routing/v1/").rpartition("/")
        if route == "ipns":
            act = self._put_record if request.method == "PUT" else self._get_record
            return await act(request, PeerId.parse(key))
        if route not in _LOOKUPS:
            raise InvalidInput(f"/routing/v1 has {', '.join(_LOOKUPS)} and ipns, each with /KEY.")
        if request.method == "PUT":
            raise HttpError(501, "only /routing/v1/ipns takes PUT.")
        field, wanted = _LOOKUPS[route]
        with self._limit.lookup(request):
            peers = self._limit.runner.iterate(LookUp(wanted, _multihash(key)))
            return await self._send_peers(request, field, peers)

    async def _send_peers(
        self, request: web.BaseRequest, field: str, peers: Peers
    ) -> web.StreamResponse:
        records = _records(request, peers)
        streamed = any(kind == NDJSON for kind, _ in accepted(request.headers.get("Accept", "")))
        async with aclosing(records):
            first = await anext(records, None)
            headers = self._headers(FOUND_SECONDS) if first else self._not_found_headers()
            if streamed:
                headers["Content-Type"] = NDJSON
                return await stream(request, headers, _lines(first, records))
            found = [first, *[record async for record in records]] if first else []
        return web.json_response({field: found}, headers=headers)

    async def _get_record(self, request: web.BaseRequest, name: PeerId) -> web.Response:
        offers = accepted(request.headers.get("Accept", "*/*"))
        if not any(kind in (_RECORD_TYPE, "application/*", "*/*") for kind, _ in offers):
            raise HttpError(406, f"retry with Accept: {_RECORD_TYPE}.")
        try:
            record = await self._limit.ipns_record(request, name)
        except NotFound as error:
            # The specification reports a missing record as 200 with any other media type.
            return web.Response(text=f"{error}\n", headers=self._not_found_headers())
        headers = self._headers(0) | record_headers(self._limit, record)
        return send_bytes(request, headers, record.encoded)

    async def _put_record(self, request: web.BaseRequest, name: PeerId) -> web.Response:
        if request.content_type != _RECORD_TYPE:
            raise HttpError(406, f"retry with Content-Type: {_RECORD_TYPE}.")
        body = read_body(request, MAX_RECORD_BYTES, self._core.settings.http_idle_timeout)
        data = b"".join([piece async for piece in body])
        with self._limit.lookup(request):
            await self._limit.runner.inline(PutRecord(name, data))
        return web.Response()

    def _not_found_headers(self) -> dict[str, str]:
        headers = self._headers(NOT_FOUND_SECONDS)
        # A node without peers asked nobody, so its empty answer may change at any moment.
        if not self._core.routing.expects_peers:
            headers["Cache-Control"] = "no-store"
        return headers

    def _headers(self, seconds: int) -> dict[str, str]:
        return CORS | {
            "Cache-Control": cache_control(self._core.settings, f"max-age={seconds}"),
            "Last-Modified": formatdate(self._core.env.wall_time(), usegmt=True),
            "Vary": "Accept",
        }


def record_headers(limit: FetchLimit, record: IpnsRecord) -> dict[str, str]:
    left = record.expires - limit.core.env.wall_time()
    seconds = max(0, min(record.ttl or DEFAULT_TTL_SECONDS, left))
    return {
        "Content-Type": _RECORD_TYPE,
        "Cache-Control": cache_control(limit.core.settings, f"max-age={int(seconds)}"),
        "Etag": f'"{Cid.of(record.encoded)}"',
        "Expires": formatdate(min(record.expires, _LAST_DATE), usegmt=True),
    }


def _multihash(key: str) -> bytes:
    try:
        return PeerId.parse(key) if key.startswith("1") else Cid.parse(key).multihash
    except FormatError as error:
        raise HttpError(422, str(error)) from None


async def _records(request: web.BaseRequest, peers: Peers) -> AsyncGenerator[dict[str, Any], None]:
    """Those of the peers that pass the request's filters."""
    protocols, transports = (
        set(filter(None, request.query.get(name, "").lower().split(",")))
        for name in ("filter-protocols", "filter-addrs")
    )
    if protocols and "unknown" not in protocols:
        return
    async with aclosing(peers):
        async for peer in peers:
            if kept := _with_transports(peer, transports):
                yield to_record(kept)


def _with_transports(peer: PeerInfo, transports: set[str]) -> PeerInfo | None:
    """IPIP-484: an address needs one of the names, if any is given, and none of the !names."""
    if not transports or (not peer.addrs and "unknown" in transports):
        return peer
    wanted = {name for name in transports if not name.startswith("!")}
    addrs = tuple(
        addr
        for addr in peer.addrs
        if (not wanted or any(name in wanted for name, _ in addr.parts))
        and not any(f"!{name}" in transports for name, _ in addr.parts)
    )
    return PeerInfo(peer.id, addrs) if addrs else None


async def _lines(first: dict[str, Any] | None, rest: AsyncGenerator[dict[str, Any], None]) -> Body:
    record = first
    while record is not None:
        yield json.dumps(record).encode() + b"\n"
        record = await anext(rest, None)
