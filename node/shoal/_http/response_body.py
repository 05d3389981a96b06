"""Sending response bodies, with conditions and ranges. A truncated one never looks complete."""

import asyncio
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing

from aiohttp import HttpVersion11, web

from shoal._http.errors import BodyCutShort
from shoal._http.headers import byte_range, unchanged
from shoal._platform.sockets import reset, reset_on_close
from shoal_protocol import Buffer

WRITE_BYTES = 64 * 1024
"""Smaller pieces are joined. Headers wait for the first write, so early failures get a status."""

Body = AsyncGenerator[Buffer, None]
RangeReader = Callable[[int, int], Body]
"""Gives the bytes at an offset, of a length."""


def not_modified(request: web.BaseRequest, headers: dict[str, str]) -> web.Response | None:
    if "Etag" not in headers or not unchanged(request.headers, headers["Etag"]):
        return None
    # A cache merges these into what it holds, so nothing that describes a body may be guessed.
    kept = {name: value for name, value in headers.items() if not name.startswith("Content-")}
    return web.Response(status=304, headers=kept)


def send_bytes(request: web.BaseRequest, headers: dict[str, str], data: Buffer) -> web.Response:
    if (cached := not_modified(request, headers)) is not None:
        return cached
    status, span = _select(request, headers, len(data))
    return web.Response(status=status, headers=headers, body=bytes(data[span.start : span.stop]))


async def send_file(
    request: web.BaseRequest, headers: dict[str, str], size: int, read: RangeReader
) -> web.StreamResponse:
    if (cached := not_modified(request, headers)) is not None:
        return cached
    status, span = _select(request, headers, size)
    return await stream(request, headers, joined(read(span.start, span.stop - span.start)), status)


async def send_generated(
    request: web.BaseRequest, headers: dict[str, str], body: Body
) -> web.StreamResponse:
    """For a body whose length is not known until its end."""
    headers["Accept-Ranges"] = "none"
    if (cached := not_modified(request, headers)) is not None:
        return cached
    return await stream(request, headers, joined(body))


async def stream(
    request: web.BaseRequest, headers: dict[str, str], body: Body, status: int = 200
) -> web.StreamResponse:
    """Write each piece as it comes, as fast as the client reads."""
    response = web.StreamResponse(status=status, headers=headers)
    async with aclosing(body):
        if request.method == "HEAD":
            return response
        piece = await anext(body, None)
        # HTTP/1.0 has no chunks, so the close itself says that a body of unknown length is whole.
        transport = request.transport
        ends_by_close = request.version < HttpVersion11 and response.content_length is None
        if ends_by_close:
            reset_on_close(transport, True)
        try:
            await response.prepare(request)
            while piece is not None:
                await response.write(piece)
                del piece  # Free it before waiting for the next.
                await asyncio.sleep(0)  # A write to a fast client never waits, so let reads start.
                piece = await anext(body, None)
            if ends_by_close:
                await request.writer.drain()
                reset_on_close(transport, False)
        except ConnectionError:
            reset(transport)
        except asyncio.CancelledError:  # The node is stopping, or the client has gone.
            reset(transport)
            raise
        except Exception as error:
            reset(transport)
            raise BodyCutShort(response) from error
    return response


def _select(request: web.BaseRequest, headers: dict[str, str], size: int) -> tuple[int, range]:
    """The status and the bytes to send; completes the headers to match."""
    headers["Accept-Ranges"] = "bytes"
    span = byte_range(request.headers, size, headers["Etag"])
    if span is None:
        headers["Content-Length"] = str(size)
        return 200, range(size)
    headers["Content-Length"] = str(span.stop - span.start)
    headers["Content-Range"] = f"bytes {span.start}-{span.stop - 1}/{size}"
    return 206, span


async def joined(body: Body) -> Body:
    """The same bytes, in pieces of at least WRITE_BYTES."""
    pending: list[Buffer] = []
    size = 0
    async with aclosing(body):
        async for piece in body:
            pending.append(piece)
            size += len(piece)
            if size >= WRITE_BYTES:
                yield b"".join(pending) if len(pending) > 1 else piece
                pending, size = [], 0
            del piece
    if pending:
        yield b"".join(pending)
