"""The forms in which /ipfs/ and /ipns/ give an entry: as itself, or verifiably."""

from aiohttp import web

from shoal._files.car import export_car
from shoal._files.entry import DagEntry
from shoal._files.resolver import resolve
from shoal._http import media_types
from shoal._http.errors import HttpError
from shoal._http.gateway import pages
from shoal._http.gateway.content_url import ContentUrl, redirect
from shoal._http.gateway.fetch_limit import FetchLimit
from shoal._http.gateway.negotiation import MEDIA_TYPES, car_request
from shoal._http.gateway.request_context import PathContext, path_headers
from shoal._http.gateway.routing_v1 import record_headers
from shoal._http.headers import CORS, content_disposition
from shoal._http.response_body import send_bytes, send_generated
from shoal.errors import InvalidInput, NoSuchPath
from shoal_protocol.formats import Cid
from shoal_protocol.formats.cid import CODEC_NAMES
from shoal_protocol.wire import PeerId

# The forms in which a block of each codec is valid just as it is. Nothing is converted (IPIP-524).
_DOCUMENT_FORMS = {
    "dag-json": ("dag-json", "json"),
    "dag-cbor": ("dag-cbor", "cbor"),
    "json": ("json",),
    "cbor": ("cbor",),
}


async def send(context: PathContext, entry: DagEntry, form: str) -> web.StreamResponse:
    request = context.request
    if form not in ("", "html") and "format" not in request.query:
        query = request.rel_url.update_query(format=form).raw_query_string
        context.headers["Content-Location"] = f"{context.url.url_path}?{query}"
    if form == "car":
        return await _send_car(context, entry)
    if form == "raw":
        return _send_block(context, entry, form, "bin")
    if entry.kind == "other":
        return await _send_document(context, entry, form)
    if form == "tar":
        context.headers |= _disposition(request, "attachment", f"{entry.cid}.tar")
        return await context.send_tar(entry, entry.name or str(entry.cid))
    # Many clients accept JSON first and anything after; only `format=json` insists on it.
    insists = form == "json" and "format" in request.query and entry.kind != "file"
    if insists or form not in ("", "html", "json"):
        raise _not_acceptable(entry, form)
    if entry.kind == "directory":
        return await _send_directory(context, entry)
    return await send_file(context, entry, entry.cid)


async def send_ipns_record(
    limit: FetchLimit, request: web.BaseRequest, url: ContentUrl
) -> web.Response:
    if not isinstance(url.subject, PeerId) or url.segments:
        raise InvalidInput("an IPNS record is asked for as /ipns/KEY, with no path.")
    record = await limit.ipns_record(request, url.subject)
    headers = CORS | record_headers(limit, record)
    headers |= path_headers(url)
    headers |= _disposition(request, "attachment", f"{url.root}.ipns-record")
    return send_bytes(request, headers, record.encoded)


async def send_file(context: PathContext, entry: DagEntry, etag: Cid) -> web.StreamResponse:
    if entry.kind == "symlink" and entry.node is not None:
        context.headers |= {"Content-Type": "inode/symlink", "Etag": f'"{etag}"'}
        return send_bytes(context.request, context.headers, entry.node.data)
    await describe_file(context, entry, etag)
    return await context.send_file(entry)


async def describe_file(context: PathContext, entry: DagEntry, etag: Cid) -> None:
    name = context.request.query.get("filename") or entry.name
    media_type = media_types.by_name(name) or await _sniff(context, entry)
    context.headers |= file_headers(context.request, context.url, name, entry.cid, media_type)
    context.headers["Etag"] = f'"{etag}"'


def file_headers(
    request: web.BaseRequest, url: ContentUrl, name: str, cid: Cid, media_type: str
) -> dict[str, str]:
    query, headers = request.query, {"Content-Type": media_type}
    if query.get("download") == "true":
        headers["Content-Disposition"] = content_disposition("attachment", name or str(cid))
    elif query.get("filename"):
        headers["Content-Disposition"] = content_disposition("inline", name)
    if not url.isolated:
        media_types.sandbox(headers)
    return headers


async def index_of(context: PathContext, entry: DagEntry) -> DagEntry | None:
    if entry.kind != "directory":
        return None
    try:
        index = await resolve(context.session, entry.cid, [b"index.html"], follow_manifests=False)
    except NoSuchPath:
        return None
    return index if index.kind == "file" else None


async def _sniff(context: PathContext, entry: DagEntry) -> str:
    """Guess the type from the first bytes. A later range gets no guess, to spare that fetch."""
    is_later_range = not context.request.headers.get("Range", "bytes=0-").startswith("bytes=0-")
    if is_later_range and entry.size > len(entry.block):
        return media_types.BINARY
    return media_types.by_content(await context.head_of(entry, media_types.SNIFF_BYTES))


async def _send_directory(context: PathContext, entry: DagEntry) -> web.StreamResponse:
    if not context.url.slash:
        return redirect(context.request, context.url.url_path + "/")
    if index := await index_of(context, entry):
        return await send_file(context, index, entry.cid)
    return await pages.send_listing(context, entry)


async def _send_document(context: PathContext, entry: DagEntry, form: str) -> web.Response:
    codec = CODEC_NAMES.get(entry.cid.codec, "")
    if entry.remainder:
        raise HttpError(501, f"the path ends inside {entry.cid}. It must end at a link.")
    if codec not in _DOCUMENT_FORMS:
        raise _not_acceptable(entry, form or "a file")
    if form == "html" and codec.startswith("dag-"):
        return await pages.send_preview(context, entry)
    form = codec if form in ("", "html") else form
    if form not in _DOCUMENT_FORMS[codec]:
        raise _not_acceptable(entry, form)
    return _send_block(context, entry, form, codec.removeprefix("dag-"))


def _send_block(context: PathContext, entry: DagEntry, form: str, extension: str) -> web.Response:
    context.headers |= {"Content-Type": MEDIA_TYPES[form], "Etag": f'"{entry.cid}.{form}"'}
    shown = extension == "json" and context.request.query.get("download") != "true"
    kind = "inline" if shown else "attachment"
    context.headers |= _disposition(context.request, kind, f"{entry.cid}.{extension}")
    return send_bytes(context.request, context.headers, entry.block)


async def _send_car(context: PathContext, entry: DagEntry) -> web.StreamResponse:
    request, headers = context.request, context.headers
    scope, span, duplicates = wanted = car_request(request)
    dups = "y" if duplicates else "n"
    # The blocks on the path are part of the answer, so they are part of its tag.
    variant = Cid.of(repr((entry.roots, wanted)).encode()).multihash[-8:].hex()
    headers["Etag"] = f'W/"{entry.cid}.car.{variant}"'
    headers["Content-Type"] = f"{MEDIA_TYPES['car']}; version=1; order=dfs; dups={dups}"
    if duplicates and "car-dups" not in request.query and "Content-Location" in headers:
        headers["Content-Location"] += "&car-dups=y"
    headers |= _disposition(request, "attachment", f"{entry.cid}.car")
    body = export_car(context.session, entry, scope=scope, entity_bytes=span, dups=duplicates)
    return await send_generated(request, headers, body)


def _disposition(request: web.BaseRequest, kind: str, name: str) -> dict[str, str]:
    """The request's `filename` parameter overrules `name`."""
    return {"Content-Disposition": content_disposition(kind, request.query.get("filename") or name)}


def _not_acceptable(entry: DagEntry, form: str) -> HttpError:
    codec = CODEC_NAMES.get(entry.cid.codec, f"codec {entry.cid.codec:#x}")
    return HttpError(
        406, f"{entry.cid} is {codec} and cannot be given as {form}. Ask for ?format=raw or car."
    )
