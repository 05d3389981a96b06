"""Errors as HTTP answers."""

import json
import logging
from collections.abc import Awaitable, Callable, Mapping

from aiohttp import web

from shoal import errors
from shoal_protocol import FormatError

log = logging.getLogger("shoal.http")

RETRY_SECONDS = 5

_STATUSES = {
    errors.InvalidInput.code: 400,
    errors.NotFound.code: 404,
    errors.CorruptData.code: 422,
    errors.Unreachable.code: 502,
    errors.Stalled.code: 504,
    errors.NoSpace.code: 507,
}
_CODES = {status: code for code, status in _STATUSES.items()} | {
    401: "unauthorized",
    403: "forbidden",
    405: "method_not_allowed",
    406: "not_acceptable",
    408: "idle",
    411: "length_required",
    412: "precondition_failed",
    413: "too_large",
    416: "bad_range",
    429: "busy",
    431: "too_large",
    501: "not_implemented",
}


class HttpError(errors.ShoalError):
    """An error that exists only in HTTP."""

    def __init__(self, status: int, message: str, headers: Mapping[str, str] = {}) -> None:
        super().__init__(message)
        self.status = status
        self.headers = headers
        self.code = _CODES.get(status, self.code)


class BodyCutShort(Exception):
    """An answer failed after its headers had gone, and its connection was reset."""

    def __init__(self, response: web.StreamResponse) -> None:
        self.response = response


Responding = Awaitable[web.StreamResponse]
ErrorForm = Callable[[errors.ShoalError], web.Response]


def as_json(error: errors.ShoalError) -> web.Response:
    """The error format of Shoal's own routes."""
    document = {"error": error.code, "message": str(error)}
    return _response(error, json.dumps(document), "application/json")


def as_text(error: errors.ShoalError) -> web.Response:
    """The error format that IPFS clients expect."""
    return _response(error, str(error), "text/plain; charset=utf-8")


async def answer(
    request: web.BaseRequest, work: Responding, form: ErrorForm = as_json
) -> web.StreamResponse:
    """The response of `work`, or of its failure."""
    try:
        return await work
    except BodyCutShort as cut:
        expected = isinstance(cut.__cause__, errors.ShoalError | FormatError)
        reason = str(cut.__cause__)
        bug = None if expected else cut.__cause__
        log.warning("the answer to %r was cut short: %r", request.raw_path, reason, exc_info=bug)
        return cut.response
    except FormatError as error:
        refusal = form(errors.InvalidInput(str(error)))
    except errors.ShoalError as error:
        refusal = form(error)
    if not request.content.is_eof():
        # The body is unread. If the client never sends the rest, its next request would be
        # mistaken for that rest.
        refusal.force_close()
    return refusal


def _response(error: errors.ShoalError, text: str, media_type: str) -> web.Response:
    status = error.status if isinstance(error, HttpError) else _STATUSES.get(error.code, 500)
    headers = {
        "Content-Type": media_type,
        "Cache-Control": "no-store",
        "X-Content-Type-Options": "nosniff",
        "Access-Control-Allow-Origin": "*",
    }
    if status in (429, 502, 504):
        headers["Retry-After"] = str(RETRY_SECONDS)
    if isinstance(error, HttpError):
        headers.update(error.headers)
    body = f"{text}\n".encode(errors="backslashreplace")
    return web.Response(status=status, body=body, headers=headers)
