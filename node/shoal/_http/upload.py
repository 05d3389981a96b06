"""POST /upload."""

from collections.abc import AsyncGenerator
from contextlib import aclosing

from aiohttp import web

from shoal._files.importing.importer import Part, add, add_parts
from shoal._files.importing.options import ImportOptions
from shoal._http import media_types
from shoal._http.request_body import read_body, read_files
from shoal._node import Core
from shoal._units import parse_duration
from shoal.errors import InvalidInput

# What clients send when they have not been told a type.
_UNINFORMED_TYPES = (media_types.BINARY, "application/x-www-form-urlencoded")


async def upload(core: Core, request: web.BaseRequest) -> web.Response:
    """Answers once the content is durable and pinned."""
    settings = core.settings
    options = ImportOptions.from_query(settings, request.query)
    ttl = _ttl(request.query["ttl"]) if "ttl" in request.query else None
    if request.content_type.startswith("multipart/"):
        async with aclosing(_parts(core, request)) as parts:
            folder_name = request.query.get("folder-name", "")
            added = await add_parts(core, parts, options, folder_name=folder_name, ttl=ttl)
    else:
        name = request.headers.get("X-Filename", "")
        kind = _media_type(request.headers.get("Content-Type"), name)
        body = read_body(request, settings.http_max_upload, settings.http_idle_timeout)
        async with aclosing(body):
            added = await add(
                core, body, options, name=name, media_type=kind, manifest=True, ttl=ttl
            )
    manifest = None if added.manifest is None else str(added.manifest)
    return web.json_response(
        {"cid": str(added.cid), "size": added.size, "name": added.name, "manifest": manifest}
    )


async def _parts(core: Core, request: web.BaseRequest) -> AsyncGenerator[Part, None]:
    files = read_files(request, core.settings.http_max_upload, core.settings.http_idle_timeout)
    async with aclosing(files):
        async for name, stated_type, pieces in files:
            yield Part(name, pieces, _media_type(stated_type, name))


def _media_type(stated: str | None, name: str) -> str:
    stated = media_types.well_formed(stated)
    if stated and not stated.lower().startswith(_UNINFORMED_TYPES):
        return stated
    return media_types.by_name(name) or media_types.BINARY


def _ttl(text: str) -> float:
    if not (seconds := parse_duration(text)):
        raise InvalidInput("a ttl of zero would drop the upload at once. Give one like 12h.")
    return seconds
