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
from shoal._http.request_body import RequestBody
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

Records = AsyncGenerator[dict[str, Any], None]


class RoutingRequest:
    def __init__(self, limit: FetchLimit, request: web.BaseRequest) -> None:
        self._limit, self._core, self._request = limit, limit.core, request

    async def serve(self) -> web.StreamResponse:
        route, _, key = self._request.path.removeprefix("/routing/v1/").rpartition("/")
        if route == "ipns":
            act = self._put_record if self._request.method == "PUT" else self._get_record
            return await act(PeerId.parse(key))
        if route not in _LOOKUPS:
            raise InvalidInput(f"/routing/v1 has {', '.join(_LOOKUPS)} and ipns, each with /KEY.")
        if self._request.method == "PUT":
            raise HttpError(501, "only /routing/v1/ipns takes PUT.")
        field, wanted = _LOOKUPS[route]
        with self._limit.lookup(self._request):
            peers = self._limit.runner.iterate(LookUp(wanted, _multihash(key)))
            return await self._send_peers(field, _records(self._request, peers))

    async def _send_peers(self, field: str, records: Records) -> web.StreamResponse:
        async with aclosing(records):
            first = await anext(records, None)
            headers = self._headers(FOUND_SECONDS) if first else self._not_found_headers()
            if self._accepts(NDJSON):
                headers["Content-Type"] = NDJSON
                return await stream(self._request, headers, _lines(first, records))
            found = [first, *[record async for record in records]] if first else []
        return web.json_response({field: found}, headers=headers)

    async def _get_record(self, name: PeerId) -> web.Response:
        if not self._accepts(_RECORD_TYPE, "application/*", "*/*"):
            raise HttpError(406, f"retry with Accept: {_RECORD_TYPE}.")
        try:
            record = await self._limit.ipns_record(self._request, name)
        except NotFound as error:
            # The specification reports a missing record as 200 with any other media type.
            return web.Response(text=f"{error}\n", headers=self._not_found_headers())
        headers = self._headers(0) | record_headers(self._limit, record)
        return send_bytes(self._request, headers, record.encoded)

    async def _put_record(self, name: PeerId) -> web.Response:
        if self._request.content_type != _RECORD_TYPE:
            raise HttpError(406, f"retry with Content-Type: {_RECORD_TYPE}.")
        body = RequestBody(self._request, MAX_RECORD_BYTES, self._core.settings.http_idle_timeout)
        data = b"".join([piece async for piece in body.pieces()])
        with self._limit.lookup(self._request):
            await self._limit.runner.run_inline(PutRecord(name, data))
        return web.Response()

    def _accepts(self, *media_types: str) -> bool:
        offers = accepted(self._request.headers.get("Accept", "*/*"))
        return any(kind in media_types for kind, _ in offers)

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


async def _records(request: web.BaseRequest, peers: AsyncGenerator[PeerInfo, None]) -> Records:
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


async def _lines(first: dict[str, Any] | None, rest: Records) -> Body:
    record = first
    while record is not None:
        yield json.dumps(record).encode() + b"\n"
        record = await anext(rest, None)
