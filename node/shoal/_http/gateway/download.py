"""GET /download and GET /manifest."""

from collections.abc import Callable
from functools import partial

from aiohttp import web

from shoal._defaults import TIMEOUT_SECONDS
from shoal._files.entry import DagEntry
from shoal._files.paths import ContentPath, parse_path
from shoal._files.read import chunk_list
from shoal._files.resolver import resolve
from shoal._http import media_types
from shoal._http.gateway.fetch_limit import FetchLimit
from shoal._http.gateway.request_context import RequestContext, content_headers, stored_raw_block
from shoal._http.headers import content_disposition
from shoal._http.response_body import send_bytes, send_generated
from shoal._paths import to_text
from shoal._units import parse_duration
from shoal.errors import InvalidInput
from shoal_protocol.formats.cid import is_usual_text

MAX_TIMEOUT_SECONDS = 3600

_SWITCH = {"1": True, "true": True, "0": False, "false": False}


async def download(limit: FetchLimit, request: web.BaseRequest) -> web.StreamResponse:
    new_context, path = _parse(limit, request)
    if (small := await _stored_small_file(limit, request, path)) is not None:
        return small
    async with new_context() as context:
        entry = await _entry(context, path)
        cid = str(entry.manifest or entry.cid)
        name = entry.name or cid
        if entry.kind == "directory":
            context.headers["Content-Disposition"] = content_disposition(
                "attachment", f"{name}.tar"
            )
            return await context.send_tar(entry, name)
        entry.require("file")
        context.headers |= _file_headers(cid, entry.name, entry.media_type)
        return await context.send_file(entry)


async def manifest(limit: FetchLimit, request: web.BaseRequest) -> web.StreamResponse:
    new_context, path = _parse(limit, request)
    async with new_context() as context:
        entry = await _entry(context, path)
        entry.require("file")
        context.headers["Content-Type"] = "application/json"
        return await send_generated(request, context.headers, chunk_list(context.session, entry))


async def _stored_small_file(
    limit: FetchLimit, request: web.BaseRequest, path: ContentPath
) -> web.Response | None:
    if (found := await stored_raw_block(limit, path.root, path.segments)) is None:
        return None
    roots, block = found
    name = to_text(path.segments[-1]) if path.segments else ""
    cid = text if is_usual_text(text := request.query["cid"]) else str(roots[-1])
    headers = content_headers(limit.core.settings) | _file_headers(cid, name)
    return send_bytes(request, headers, block)


def _file_headers(cid: str, name: str, stated_type: str = "") -> dict[str, str]:
    media_type = media_types.well_formed(stated_type) or media_types.by_name(name)
    headers = {
        "Etag": f'"{cid}"',
        "Content-Disposition": content_disposition("attachment", name or cid),
        "Content-Type": media_type or media_types.BINARY,
    }
    media_types.sandbox(headers)
    return headers


def _parse(
    limit: FetchLimit, request: web.BaseRequest
) -> tuple[Callable[[], RequestContext], ContentPath]:
    """Checks the query. Gives a function that makes the request's context, and the path."""
    query = request.query
    if (local := _SWITCH.get(query.get("local", "0").lower())) is None:
        raise InvalidInput(f"local is 1 or 0, not {query['local'][:100]!r}.")
    timeout = parse_duration(query["timeout"]) if "timeout" in query else TIMEOUT_SECONDS
    if not 0 < timeout <= MAX_TIMEOUT_SECONDS:
        raise InvalidInput(f"timeout must be above 0 and at most {MAX_TIMEOUT_SECONDS} seconds.")
    if not (text := query.get("cid")):
        raise InvalidInput(f"the cid parameter is missing. Ask for {request.path}?cid=CID.")
    return partial(RequestContext, limit, request, local=local, timeout=timeout), parse_path(text)


async def _entry(context: RequestContext, path: ContentPath) -> DagEntry:
    context.absent_root_is_404 = not path.segments
    root, above = await context.open(path.root)
    segments = above + path.segments
    return await resolve(context.session, root, segments, directories=context.directories)
