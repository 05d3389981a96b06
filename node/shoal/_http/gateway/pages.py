"""The pages that the gateway writes itself: directory listings and previews of documents."""

import json
import zlib
from contextlib import aclosing
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

from aiohttp import web

from shoal._files.entry import DagEntry
from shoal._files.listing import entries
from shoal._http.gateway.content_url import ContentUrl, join_path
from shoal._http.gateway.request_context import PathContext
from shoal._http.headers import escape
from shoal._http.response_body import not_modified
from shoal._units import format_size
from shoal.errors import InvalidInput, NoSuchPath
from shoal_protocol.formats import dagjson
from shoal_protocol.formats.cid import CODEC_NAMES
from shoal_protocol.formats.dagpb import Link

if TYPE_CHECKING:
    import jinja2

PAGE_ENTRIES = 1000
PREVIEW_BYTES = 64 * 1024

_ETAG_PREFIXES = {"listing.html": "DirIndex", "document.html": "DagIndex"}
_POLICY = "default-src 'none'; style-src 'unsafe-inline'"
# A page changes with Shoal's version, so it is not immutable even where its content is.
_FRESHNESS = "max-age=604800, stale-while-revalidate=2678400"


class _Row(NamedTuple):
    name: str
    href: str
    cid: str
    cid_href: str
    size: str


async def send_listing(context: PathContext, entry: DagEntry) -> web.Response:
    """Reads none of the entries' blocks. Of a sharded folder, reads the shards up to this page."""
    url, page = context.url, _page_number(context.request.query.get("page", "1"))
    if (cached := _prepare(context, "listing.html", entry)) is not None:
        return cached
    links = await _links(context, entry, (page - 1) * PAGE_ENTRIES, PAGE_ENTRIES + 1)
    if page > 1 and not links:
        raise NoSuchPath(f"the listing of {entry.cid} ends before page {page}.")
    return await _render(
        context,
        "listing.html",
        namespace=url.namespace,
        crumbs=_crumbs(url),
        parent=url.url_path + ".." if url.segments else "",
        rows=(_row(url, link) for link in links[:PAGE_ENTRIES]),
        foreign_links=url.is_site,
        page=page,
        more=len(links) > PAGE_ENTRIES,
    )


async def send_preview(context: PathContext, entry: DagEntry) -> web.Response:
    if (cached := _prepare(context, "document.html", entry)) is not None:
        return cached
    if len(entry.block) > PREVIEW_BYTES:
        preview = f"At {format_size(len(entry.block))}, it is too large to show."
    else:
        document = json.loads(dagjson.encode(entry.value()))
        preview = json.dumps(document, indent=2, ensure_ascii=False)
    codec = CODEC_NAMES[entry.cid.codec]
    return await _render(context, "document.html", codec=codec, preview=preview)


def _prepare(context: PathContext, template: str, entry: DagEntry) -> web.Response | None:
    context.headers["Etag"] = f'"{_ETAG_PREFIXES[template]}-{_version(template)}_CID-{entry.cid}"'
    context.headers["Content-Type"] = "text/html; charset=utf-8"
    context.headers["Content-Security-Policy"] = _POLICY
    if context.immutable:
        context.cache_for(_FRESHNESS)
    return not_modified(context.request, context.headers)


async def _render(context: PathContext, template: str, **values: object) -> web.Response:
    values["title"] = context.url.content_path
    page = await context.core.env.offload(_templates().get_template(template).render, values)
    return web.Response(body=page.encode(errors="replace"), headers=context.headers)


async def _links(context: PathContext, entry: DagEntry, skip: int, count: int) -> list[Link]:
    found: list[Link] = []
    async with aclosing(entries(context.session, entry)) as links:
        async for link in links:
            if skip:
                skip -= 1
                continue
            found.append(link)
            if len(found) == count:
                break
    return found


def _page_number(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) <= 6 and int(text) > 0):
        raise InvalidInput(f"page is a number from 1, not {text[:100]!r}.")
    return int(text)


def _row(url: ContentUrl, link: Link) -> _Row:
    name, cid = (link.name or b"").decode(errors="surrogateescape"), str(link.cid)
    if url.is_site:
        cid_href = f"https://cid.ipfs.tech/#{cid}"
    else:
        # Escaped twice, as Kubo does and as the conformance suite demands.
        cid_href = f"{_gateway(url)}/ipfs/{cid}?filename={escape(escape(name, ''), '')}"
    href = url.url_path.removesuffix("/") + join_path([name])
    return _Row(name, href, cid, cid_href, "" if link.tsize is None else format_size(link.tsize))


def _crumbs(url: ContentUrl) -> list[tuple[str, str]]:
    """Each level's name and URL, from the root down."""
    if url.is_site:
        top = f"//{url.root}"
        crumbs = [(url.root, f"{top}/")]
    else:
        top = f"{_gateway(url)}/{url.namespace}/{url.root_name}"
        crumbs = [(url.root_name, top)]
    for depth, name in enumerate(url.segments, start=1):
        crumbs.append((name, top + join_path(url.segments[:depth])))
    return crumbs


def _gateway(url: ContentUrl) -> str:
    return f"//{url.host.gateway}" if url.isolated else ""


@cache
def _version(template: str) -> str:
    templates = _templates()
    assert templates.loader is not None
    sources = (templates.loader.get_source(templates, name)[0] for name in ("page.html", template))
    return f"{zlib.crc32(''.join(sources).encode()):08x}"


@cache
def _templates() -> "jinja2.Environment":
    import jinja2

    return jinja2.Environment(
        loader=jinja2.PackageLoader("shoal._http.gateway"),
        autoescape=True,
        auto_reload=False,
        trim_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
