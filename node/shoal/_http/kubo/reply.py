"""The answer to one call. It begins with its first output, so that an early failure has a status.

After that, Kubo reports a failure in an HTTP trailer, and ends the answer cleanly. Only its own
command reads the trailer: to IPFS Cluster, a `pin/add` that ends cleanly has succeeded. So any
other client gets the error as a last line of JSON, where one fits, and then an answer that never
ends properly, which every HTTP library reports.

Many clients cannot take an answer while they are still uploading. aiohttp closes the files that it
has yet to send, and `requests` reads nothing, so both sides would wait for ever. So if an upload
has a stated length, its answer is held back until all of it has come. If it has none, the client
may be waiting for output, which is then sent at once but may queue up unread.
"""

import asyncio
import json
from collections.abc import AsyncGenerator, Mapping
from contextlib import aclosing
from typing import Any, cast

from aiohttp import HttpVersion11, web
from aiohttp.http_writer import StreamWriter

from shoal._http.errors import HttpError
from shoal._http.kubo.endpoint import JSON
from shoal._http.response_body import joined
from shoal._platform.sockets import reset, reset_on_close
from shoal.errors import ShoalError
from shoal_protocol import Buffer

_TRAILER = "X-Stream-Error"
_KUBO_AGENT = "go-ipfs-cmds/"
_MAX_TRAILER_BYTES = 1024
_MAX_UNSENT_BYTES = 32 * 1024 * 1024
"""During an upload. This is the output for about 250,000 files."""
_HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}

JsonObject = Mapping[str, Any]


def to_json(value: object) -> bytes:
    return json.dumps(value, ensure_ascii=False, separators=(",", ":")).encode(errors="replace")


def error_response(error: ShoalError) -> web.Response:
    status, headers = (error.status, error.headers) if isinstance(error, HttpError) else (500, {})
    headers = {**_HEADERS, "Content-Type": JSON, **headers}
    return web.Response(status=status, body=_error_line(error), headers=headers)


def _error_line(error: ShoalError) -> bytes:
    """Kubo's code is 1 for a malformed request, and 0 for any other failure."""
    code = int(isinstance(error, HttpError) and error.status == 400)
    return to_json({"Message": str(error), "Code": code, "Type": "error"}) + b"\n"


class Reply:
    def __init__(self, http: web.BaseRequest, media_type: str) -> None:
        kind = "X-Chunked-Output" if media_type == JSON else "X-Stream-Output"
        self.headers = {**_HEADERS, "Content-Type": media_type, kind: "1", "Trailer": _TRAILER}
        self._http, self._writer = http, cast(StreamWriter, http.writer)
        self._response: web.StreamResponse | None = None
        self._at_line_start = False
        self._held = bytearray()
        # HTTP/1.0 has no chunks, so only a reset can tell that an answer is cut short.
        self._ends_by_close = http.version < HttpVersion11

    @property
    def has_begun(self) -> bool:
        return self._response is not None and self._response.prepared

    def send(self, value: JsonObject) -> None:
        """The whole answer, where that is one object."""
        headers = {**_HEADERS, "Content-Type": JSON}
        self._response = web.Response(body=to_json(value) + b"\n", headers=headers)

    async def emit(self, *values: JsonObject) -> None:
        """Some objects of a stream, each on a line."""
        await self.write(b"".join(to_json(value) + b"\n" for value in values))
        self._at_line_start = self._at_line_start or bool(values)

    async def write_all(self, pieces: AsyncGenerator[Buffer, None]) -> None:
        async with aclosing(joined(pieces)) as body:
            async for piece in body:
                await self.write(piece)
                del piece  # Free it before waiting for the next.

    async def write(self, data: Buffer) -> None:
        is_uploading = not self._http.content.is_eof()
        may_hold = self._response is None and len(self._held) < _MAX_UNSENT_BYTES
        if is_uploading and may_hold and self._http.content_length is not None:
            self._held += data
        elif data:
            await self._begin()
            transport = self._http.transport
            may_queue = transport and transport.get_write_buffer_size() < _MAX_UNSENT_BYTES
            await self._writer.write(data, drain=not (is_uploading and may_queue))
        await asyncio.sleep(0)  # A write to a fast client never waits, so let other work run.

    async def finish(self) -> web.StreamResponse:
        response = self._response if self._response is not None else await self._begin()
        if self._ends_by_close:
            await self._writer.drain()
            reset_on_close(self._http.transport, False)
        return response

    async def fail(self, error: ShoalError) -> web.StreamResponse:
        response = self._response
        if response is None or not self.has_begun:
            return error_response(error)
        response.force_close()
        reads_trailer = self._http.headers.get("User-Agent", "").startswith(_KUBO_AGENT)
        if self._at_line_start and not reads_trailer:
            await response.write(_error_line(error))
        if self._ends_by_close:
            reset(self._http.transport)
            return response
        # aiohttp writes no trailers. From here on it adds no framing, and so no last chunk.
        self._writer.chunked = False
        if reads_trailer:
            text = "".join(c if c.isprintable() else " " for c in str(error))
            message = text.encode(errors="replace")[:_MAX_TRAILER_BYTES]
            await response.write(b"0\r\n%b: %b\r\n\r\n" % (_TRAILER.encode(), message))
        return response

    async def _begin(self) -> web.StreamResponse:
        if self._response is None:
            self._response = web.StreamResponse(headers=self.headers)
            if not self._http.content.is_eof():
                self._response.force_close()  # Or Go's client stops uploading.
            if self._ends_by_close:
                reset_on_close(self._http.transport, True)
            await self._response.prepare(self._http)
            if self._held:
                await self._writer.write(self._held, drain=False)
        return self._response
