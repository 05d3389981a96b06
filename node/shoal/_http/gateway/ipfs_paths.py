"""/ipfs/ and /ipns/: from a URL to the entry that it names."""

from urllib.parse import parse_qsl, urlencode

from aiohttp import web

from shoal._files.read import read
from shoal._http import media_types
from shoal._http.errors import HttpError
from shoal._http.gateway import content_url, response_formats
from shoal._http.gateway.content_url import ContentUrl, split_path
from shoal._http.gateway.fetch_limit import FetchLimit
from shoal._http.gateway.host_header import VirtualHost
from shoal._http.gateway.negotiation import VERIFIABLE, wanted_format
from shoal._http.gateway.redirects_file import MAX_REDIRECTS_BYTES, REDIRECTING, parse_redirects
from shoal._http.gateway.request_context import (
    PathContext,
    content_headers,
    path_headers,
    stored_raw_block,
)
from shoal._http.headers import escape
from shoal._http.media_types import SNIFF_BYTES
from shoal._http.response_body import send_bytes, stream
from shoal.errors import NoSuchPath
from shoal_protocol import FormatError
from shoal_protocol.formats.cid import is_usual_text


async def serve_path(
    limit: FetchLimit, request: web.BaseRequest, host: VirtualHost
) -> web.StreamResponse:
    if not host.namespace and "uri" in request.query and len(split_path(request.path)) == 1:
        return content_url.uri_redirect(request.query["uri"])
    url, form = ContentUrl.of(request, host), wanted_format(request)
    redirect = content_url.canonical_redirect(request, url, verifiable=form in VERIFIABLE)
    if redirect is not None:
        return redirect
    if form == "ipns-record":
        return await response_formats.send_ipns_record(limit, request, url)
    if (
        form in ("", "html")
        and (small := await _stored_small_file(limit, request, url)) is not None
    ):
        return small
    async with PathContext(limit, request, url) as context:
        await context.locate()
        try:
            entry = await context.find(url.segments)
        except NoSuchPath:
            if not url.isolated or form in VERIFIABLE:
                raise
            if (response := await _apply_redirects_file(context)) is None:
                raise
            return response
        return await response_formats.send(context, entry, form)


async def _stored_small_file(
    limit: FetchLimit, request: web.BaseRequest, url: ContentUrl
) -> web.Response | None:
    names = content_url.encoded(url.segments)
    if (found := await stored_raw_block(limit, url.subject, names)) is None:
        return None
    roots, block = found
    name = request.query.get("filename") or (url.segments[-1] if url.segments else "")
    media_type = media_types.by_name(name) or media_types.by_content(bytes(block[:SNIFF_BYTES]))
    headers = content_headers(limit.core.settings) | path_headers(url)
    headers |= response_formats.file_headers(request, url, name, roots[-1], media_type)
    # Writing a CID takes longer than seeing that the URL has it in the usual form.
    cids = [url.root if is_usual_text(url.root) else str(roots[0]), *map(str, roots[1:])]
    headers["X-Ipfs-Roots"], headers["Etag"] = ",".join(cids), f'"{cids[-1]}"'
    return send_bytes(request, headers, block)


async def _apply_redirects_file(context: PathContext) -> web.StreamResponse | None:
    """What the site's `_redirects` file says of a path that is not there."""
    try:
        rules_file = await context.find(["_redirects"])
    except NoSuchPath:
        return None
    segments = context.url.tail.split("/")[1:]
    try:
        rules = parse_redirects(await context.head_of(rules_file, MAX_REDIRECTS_BYTES + 1))
        for rule in rules:
            if target := rule.apply(segments):
                break
        else:
            return None
    except FormatError as error:
        raise HttpError(500, f"could not parse _redirects: {error}") from None
    if rule.status in REDIRECTING:
        return content_url.moved(_with_query(target, context.request), rule.status)
    entry = await context.find(split_path(target.partition("?")[0]))
    page = await response_formats.index_of(context, entry) or entry
    if rule.status == 200 or page.kind != "file":
        return await response_formats.send_file(context, page, page.cid)
    await response_formats.describe_file(context, page, page.cid)
    return await stream(context.request, context.headers, read(context.session, page), rule.status)


def _with_query(target: str, request: web.BaseRequest) -> str:
    """The request's parameters are kept, and overrule the rule's own."""
    target, hash_sign, fragment = target.partition("#")
    path, _, query = target.partition("?")
    own = parse_qsl(query, keep_blank_values=True)
    kept = [(name, value) for name, value in own if name not in request.query]
    if query := urlencode([*kept, *request.query.items()], errors="replace"):
        path += f"?{query}"
    return escape(path + hash_sign + fragment, safe="%/+=,:;@$&?#")
