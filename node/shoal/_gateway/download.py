"""GET /download and GET /manifest."""

from aiohttp import web

from shoal._files.entry import Entry, resolve
from shoal._files.paths import parse_path
from shoal._files.read import chunk_list
from shoal._gateway import media
from shoal._gateway.fetches import TIMEOUT_SECONDS, Fetches
from shoal._gateway.headers import content_disposition
from shoal._gateway.sending import send_generated
from shoal._gateway.visit import Visit
from shoal._units import parse_duration
from shoal.errors import InvalidInput

MAX_TIMEOUT_SECONDS = 3600

_SWITCH = {"1": True, "true": True, "0": False, "false": False}


async def download(fetches: Fetches, request: web.BaseRequest) -> web.StreamResponse:
    async with _visit(fetches, request) as visit:
        entry, headers = await _entry(visit), visit.headers
        cid = str(entry.manifest or entry.cid)
        name = entry.name or cid
        if entry.kind == "directory":
            headers["Content-Disposition"] = content_disposition("attachment", f"{name}.tar")
            return await visit.send_tar(entry, name)
        entry.require("file")
        headers["Etag"] = f'"{cid}"'
        headers["Content-Disposition"] = content_disposition("attachment", name)
        headers["Content-Type"] = (
            media.well_formed(entry.media_type) or media.by_name(entry.name) or media.BINARY
        )
        media.confine(headers)
        return await visit.send_file(entry)


async def manifest(fetches: Fetches, request: web.BaseRequest) -> web.StreamResponse:
    async with _visit(fetches, request) as visit:
        entry = await _entry(visit)
        entry.require("file")
        visit.headers["Content-Type"] = "application/json"
        return await send_generated(request, visit.headers, chunk_list(visit.session, entry))


def _visit(fetches: Fetches, request: web.BaseRequest) -> Visit:
    query = request.query
    if (local := _SWITCH.get(query.get("local", "0").lower())) is None:
        raise InvalidInput(f"local is 1 or 0, not {query['local'][:100]!r}.")
    timeout = parse_duration(query["timeout"]) if "timeout" in query else TIMEOUT_SECONDS
    if not 0 < timeout <= MAX_TIMEOUT_SECONDS:
        raise InvalidInput(f"timeout must be above 0 and at most {MAX_TIMEOUT_SECONDS} seconds.")
    return Visit(fetches, request, local=local, timeout=timeout)


async def _entry(visit: Visit) -> Entry:
    if not (text := visit.request.query.get("cid")):
        raise InvalidInput(f"the cid parameter is missing. Ask for {visit.request.path}?cid=CID.")
    path = parse_path(text)
    visit.absent_root_is_404 = not path.segments
    root, above = await visit.locate(path.root)
    return await resolve(visit.session, root, above + path.segments)
