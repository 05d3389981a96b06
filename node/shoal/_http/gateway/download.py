"""GET /download and GET /manifest."""

from aiohttp import web

from shoal._defaults import TIMEOUT_SECONDS
from shoal._files.entry import DagEntry
from shoal._files.paths import parse_path
from shoal._files.read import chunk_list
from shoal._files.resolver import resolve
from shoal._http import media_types
from shoal._http.gateway.fetch_limit import FetchLimit
from shoal._http.gateway.request_context import RequestContext
from shoal._http.headers import content_disposition
from shoal._http.response_body import send_generated
from shoal._units import parse_duration
from shoal.errors import InvalidInput

MAX_TIMEOUT_SECONDS = 3600

_SWITCH = {"1": True, "true": True, "0": False, "false": False}


async def download(limit: FetchLimit, request: web.BaseRequest) -> web.StreamResponse:
    async with _context(limit, request) as context:
        entry, headers = await _entry(context), context.headers
        cid = str(entry.manifest or entry.cid)
        name = entry.name or cid
        if entry.kind == "directory":
            headers["Content-Disposition"] = content_disposition("attachment", f"{name}.tar")
            return await context.send_tar(entry, name)
        entry.require("file")
        headers["Etag"] = f'"{cid}"'
        headers["Content-Disposition"] = content_disposition("attachment", name)
        headers["Content-Type"] = (
            media_types.well_formed(entry.media_type)
            or media_types.by_name(entry.name)
            or media_types.BINARY
        )
        media_types.sandbox(headers)
        return await context.send_file(entry)


async def manifest(limit: FetchLimit, request: web.BaseRequest) -> web.StreamResponse:
    async with _context(limit, request) as context:
        entry = await _entry(context)
        entry.require("file")
        context.headers["Content-Type"] = "application/json"
        return await send_generated(request, context.headers, chunk_list(context.session, entry))


def _context(limit: FetchLimit, request: web.BaseRequest) -> RequestContext:
    query = request.query
    if (local := _SWITCH.get(query.get("local", "0").lower())) is None:
        raise InvalidInput(f"local is 1 or 0, not {query['local'][:100]!r}.")
    timeout = parse_duration(query["timeout"]) if "timeout" in query else TIMEOUT_SECONDS
    if not 0 < timeout <= MAX_TIMEOUT_SECONDS:
        raise InvalidInput(f"timeout must be above 0 and at most {MAX_TIMEOUT_SECONDS} seconds.")
    return RequestContext(limit, request, local=local, timeout=timeout)


async def _entry(context: RequestContext) -> DagEntry:
    if not (text := context.request.query.get("cid")):
        raise InvalidInput(f"the cid parameter is missing. Ask for {context.request.path}?cid=CID.")
    path = parse_path(text)
    context.absent_root_is_404 = not path.segments
    root, above = await context.open(path.root)
    return await resolve(context.session, root, above + path.segments)
