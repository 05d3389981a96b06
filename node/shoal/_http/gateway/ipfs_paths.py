"""/ipfs/ and /ipns/: from a URL to the entry that it names."""

from urllib.parse import parse_qsl, urlencode

from aiohttp import web

from shoal._files.entry import DagEntry
from shoal._files.read import read
from shoal._files.resolver import resolve
from shoal._http.errors import HttpError
from shoal._http.gateway import content_url, response_formats
from shoal._http.gateway.content_url import ContentUrl, split_path
from shoal._http.gateway.fetch_limit import FetchLimit
from shoal._http.gateway.host_header import VirtualHost
from shoal._http.gateway.negotiation import VERIFIABLE, wanted_format
from shoal._http.gateway.redirects_file import MAX_REDIRECTS_BYTES, REDIRECTING, parse_redirects
from shoal._http.gateway.request_context import RequestContext
from shoal._http.headers import escape
from shoal._http.response_body import stream
from shoal.errors import NoSuchPath, NotFound
from shoal_protocol import FormatError
from shoal_protocol.formats import Cid


async def serve_path(
    limit: FetchLimit, request: web.BaseRequest, host: VirtualHost
) -> web.StreamResponse:
    if not host.namespace and "uri" in request.query and len(split_path(request.path)) == 1:
        return content_url.uri_redirect(request.query["uri"])
    url, form = ContentUrl.of(request, host), wanted_format(request)
    if (
        away := content_url.canonical_redirect(request, url, verifiable=form in VERIFIABLE)
    ) is not None:
        return away
    if form == "ipns-record":
        return await response_formats.send_ipns_record(limit, request, url)
    async with RequestContext(limit, request) as context:
        context.headers["X-Ipfs-Path"] = url.content_path
        context.headers["Vary"] = "Accept"
        root, above = await _locate(context, url)
        try:
            entry = await _resolve(context, root, above, url.segments)
        except NoSuchPath:
            if not url.isolated or form in VERIFIABLE:
                raise
            if (response := await _apply_redirects_file(context, url, root, above)) is None:
                raise
            return response
        return await response_formats.send(context, url, entry, form)


async def _locate(context: RequestContext, url: ContentUrl) -> tuple[Cid, tuple[bytes, ...]]:
    subject = url.subject
    try:
        return await context.open(subject if isinstance(subject, Cid) else str(subject))
    except NotFound as error:
        if context.local:
            raise
        raise HttpError(502, str(error)) from None  # The specification asks for 5xx, not 404.


async def _resolve(
    context: RequestContext, root: Cid, above: tuple[bytes, ...], names: list[str]
) -> DagEntry:
    entry = await resolve(
        context.session, root, above + content_url.encoded(names), follow_manifests=False
    )
    context.headers["X-Ipfs-Roots"] = ",".join(map(str, entry.roots[len(above) :]))
    return entry


async def _apply_redirects_file(
    context: RequestContext, url: ContentUrl, root: Cid, above: tuple[bytes, ...]
) -> web.StreamResponse | None:
    """What the site's `_redirects` file says of a path that is not there."""
    try:
        rules_file = await _resolve(context, root, above, ["_redirects"])
    except NoSuchPath:
        return None
    segments = url.tail.split("/")[1:]
    try:
        rules = parse_redirects(await context.head_of(rules_file, MAX_REDIRECTS_BYTES + 1))
        matches = ((rule.apply(segments), rule.status) for rule in rules)
        target, status = next((match for match in matches if match[0]), (None, 0))
    except FormatError as error:
        raise HttpError(500, f"could not parse _redirects: {error}") from None
    if target is None:
        return None
    if status in REDIRECTING:
        return content_url.moved(_with_query(target, context.request), status)
    entry = await _resolve(context, root, above, split_path(target.partition("?")[0]))
    page = await response_formats.index_of(context, entry) or entry
    if status == 200 or page.kind != "file":
        return await response_formats.send_file(context, url, page, page.cid)
    await response_formats.describe_file(context, url, page, page.cid)
    return await stream(context.request, context.headers, read(context.session, page), status)


def _with_query(target: str, request: web.BaseRequest) -> str:
    """The request's parameters are kept, and overrule the rule's own."""
    target, hash_sign, fragment = target.partition("#")
    path, _, query = target.partition("?")
    own = [pair for pair in parse_qsl(query, True) if pair[0] not in request.query]
    query = urlencode([*own, *request.query.items()], errors="replace")
    return escape(path + (query and f"?{query}") + hash_sign + fragment, safe="%/+=,:;@$&?#")
