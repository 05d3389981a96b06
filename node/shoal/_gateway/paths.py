"""/ipfs/ and /ipns/: from a URL to the entry that it names."""

from urllib.parse import parse_qsl, urlencode

from aiohttp import web

from shoal._files.entry import Entry, resolve
from shoal._files.read import read
from shoal._gateway import forms
from shoal._gateway.address import (
    Address,
    canonical_redirect,
    encoded,
    moved,
    split_path,
    uri_redirect,
)
from shoal._gateway.errors import Refusal
from shoal._gateway.fetches import Fetches
from shoal._gateway.headers import escape
from shoal._gateway.hosts import Host
from shoal._gateway.negotiation import VERIFIABLE, wanted_format
from shoal._gateway.redirects import MAX_REDIRECTS_BYTES, REDIRECTING, parse_redirects
from shoal._gateway.sending import stream
from shoal._gateway.visit import Visit
from shoal.errors import NoSuchPath, NotFound
from shoal_protocol.errors import FormatError
from shoal_protocol.formats.cid import Cid


async def serve_path(fetches: Fetches, request: web.BaseRequest, host: Host) -> web.StreamResponse:
    if not host.namespace and "uri" in request.query and len(split_path(request.path)) == 1:
        return uri_redirect(request.query["uri"])
    address, form = Address.of(request, host), wanted_format(request)
    if (away := canonical_redirect(request, address, verifiable=form in VERIFIABLE)) is not None:
        return away
    if form == "ipns-record":
        return await forms.send_ipns_record(fetches, request, address)
    async with Visit(fetches, request) as visit:
        visit.headers["X-Ipfs-Path"] = address.content_path
        visit.headers["Vary"] = "Accept"
        root, above = await _locate(visit, address)
        try:
            entry = await _resolve(visit, root, above, address.segments)
        except NoSuchPath:
            if not address.isolated or form in VERIFIABLE:
                raise
            if (response := await _follow_rules(visit, address, root, above)) is None:
                raise
            return response
        return await forms.send(visit, address, entry, form)


async def _locate(visit: Visit, address: Address) -> tuple[Cid, tuple[bytes, ...]]:
    subject = address.subject
    try:
        return await visit.locate(subject if isinstance(subject, Cid) else str(subject))
    except NotFound as error:
        if visit.local:
            raise
        raise Refusal(502, str(error)) from None  # The specification: a server error, not 404.


async def _resolve(visit: Visit, root: Cid, above: tuple[bytes, ...], names: list[str]) -> Entry:
    entry = await resolve(visit.session, root, above + encoded(names), follow_manifests=False)
    visit.headers["X-Ipfs-Roots"] = ",".join(map(str, entry.roots[len(above) :]))
    return entry


async def _follow_rules(
    visit: Visit, address: Address, root: Cid, above: tuple[bytes, ...]
) -> web.StreamResponse | None:
    """What the site's `_redirects` file says of a path that is not there."""
    try:
        rules_file = await _resolve(visit, root, above, ["_redirects"])
    except NoSuchPath:
        return None
    segments = address.tail.split("/")[1:]
    try:
        rules = parse_redirects(await visit.head_of(rules_file, MAX_REDIRECTS_BYTES + 1))
        matches = ((rule.apply(segments), rule.status) for rule in rules)
        target, status = next((match for match in matches if match[0]), (None, 0))
    except FormatError as error:
        raise Refusal(500, f"could not parse _redirects: {error}") from None
    if target is None:
        return None
    if status in REDIRECTING:
        return moved(_with_query(target, visit.request), status)
    entry = await _resolve(visit, root, above, split_path(target.partition("?")[0]))
    page = await forms.index_of(visit, entry) or entry
    if status == 200 or page.kind != "file":
        return await forms.send_file(visit, address, page, page.cid)
    await forms.describe_file(visit, address, page, page.cid)
    return await stream(visit.request, visit.headers, read(visit.session, page), status)


def _with_query(target: str, request: web.BaseRequest) -> str:
    """The request's parameters are kept, and overrule the rule's own."""
    target, hash_sign, fragment = target.partition("#")
    path, _, query = target.partition("?")
    own = [pair for pair in parse_qsl(query, True) if pair[0] not in request.query]
    query = urlencode([*own, *request.query.items()], errors="replace")
    return escape(path + (query and f"?{query}") + hash_sign + fragment, safe="%/+=,:;@$&?#")
