"""POST /upload, on the gateway and for the dashboard."""

from collections.abc import AsyncGenerator, AsyncIterable, Mapping
from contextlib import aclosing

from aiohttp import web

from shoal._files.importing.block_builder import Part
from shoal._files.importing.options import parse_max_links, unsupported
from shoal._http import media_types
from shoal._http.request_body import RequestBody
from shoal._operations.add import Upload
from shoal._operations.runner import Runner
from shoal._units import parse_duration
from shoal.errors import InvalidInput

_BOOLEANS = {"": True, "1": True, "true": True, "0": False, "false": False}
# What clients send when they have not been told a type.
_DEFAULT_TYPES = (media_types.BINARY, "application/x-www-form-urlencoded")


async def upload(runner: Runner, request: web.BaseRequest) -> web.Response:
    """Answers once the content is durable and pinned. With `wait`, so are its copies."""
    settings = runner.core.settings
    body = RequestBody(request, settings.http_max_upload, settings.http_idle_timeout)
    if request.content_type.startswith("multipart/"):
        async with aclosing(_parts(body)) as parts:
            return web.json_response(await runner.run_inline(parse_upload(request.query, parts)))
    name = request.headers.get("X-Filename", "")
    async with aclosing(body.pieces()) as pieces:
        file = Part(name, pieces, _media_type(request.headers.get("Content-Type"), name))
        return web.json_response(await runner.run_inline(parse_upload(request.query, file)))


def parse_upload(query: Mapping[str, str], content: Part | AsyncIterable[Part]) -> Upload:
    given = {key.replace("_", "-"): value for key, value in query.items()}
    copies = _count(given["copies"]) if "copies" in given else None
    return Upload(
        content,
        query.get("folder-name", ""),
        profile=given.get("profile"),
        hash=given.get("hash"),
        chunker=given.get("chunker"),
        max_links=parse_max_links(given["max-links"]) if "max-links" in given else None,
        only_hash=_boolean(given, "only-hash"),
        ttl=parse_duration(given["ttl"]) if "ttl" in given else None,
        copies=copies,
        wait=copies is not None and _boolean(given, "wait"),
    )


def _boolean(given: Mapping[str, str], key: str) -> bool:
    if (word := given.get(key, "0").lower()) not in _BOOLEANS:
        raise unsupported(f"{key} value", word, filter(None, _BOOLEANS))
    return _BOOLEANS[word]


def _count(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) < 10):
        raise InvalidInput(f"copies takes a whole number, not {text[:20]!r}.")
    return int(text)


async def _parts(body: RequestBody) -> AsyncGenerator[Part, None]:
    async with aclosing(body.files()) as files:
        async for file in files:
            name = file.filename
            yield Part(name, file.pieces, _media_type(file.media_type, name))


def _media_type(stated: str | None, name: str) -> str:
    stated = media_types.well_formed(stated)
    if stated and not stated.lower().startswith(_DEFAULT_TYPES):
        return stated
    return media_types.by_name(name) or media_types.BINARY
