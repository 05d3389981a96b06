"""Reading and writing header values (RFC 9110). File names are always escaped."""

import hmac
import re
from collections.abc import Mapping
from typing import NamedTuple
from urllib.parse import quote

from aiohttp import web

from shoal._http.errors import HttpError
from shoal._settings import Settings

IMMUTABLE = "max-age=29030400, immutable"

CORS = {
    "Access-Control-Allow-Origin": "*",
    "Access-Control-Allow-Methods": "GET, HEAD, OPTIONS",
    "Access-Control-Allow-Headers": "Authorization, Cache-Control, Content-Type, If-None-Match, "
    "If-Range, Range, User-Agent, X-Requested-With",
    "Access-Control-Expose-Headers": "Content-Disposition, Content-Length, Content-Range, Etag, "
    "X-Chunked-Output, X-Ipfs-Path, X-Ipfs-Roots, X-Stream-Output",
}

_PROXY_HEADERS = (
    "Forwarded",
    "Via",
    "X-Forwarded-For",
    "X-Forwarded-Host",
    "X-Forwarded-Proto",
    "X-Real-IP",
)
_RANGE = re.compile(r"(\d{1,30})-(\d{0,30})|-(\d{1,30})", re.ASCII)
_UNSAFE_IN_QUOTES = re.compile(r'[^ -~]|["\\%]')
_UNRESERVED = re.compile(r"[\w.~-]*", re.ASCII)
_QUALITY = re.compile(r"[01](\.\d{0,3})?", re.ASCII)


class Accepted(NamedTuple):
    media_type: str
    parameters: dict[str, str]


def accepted(header: str) -> list[Accepted]:
    """The media types of an Accept header, the most wanted first."""
    ranked = []
    for item in header.lower().split(","):
        media_type, *rest = (part.strip() for part in item.split(";"))
        pairs = (part.partition("=") for part in rest)
        parameters = {name.strip(): value.strip(' "') for name, _, value in pairs}
        quality = parameters.pop("q", "1")
        rank = float(quality) if _QUALITY.fullmatch(quality) else 1.0
        if media_type and rank:
            ranked.append((rank, Accepted(media_type, parameters)))
    return [item for _, item in sorted(ranked, key=lambda pair: -pair[0])]


def unchanged(headers: Mapping[str, str], etag: str) -> bool:
    """Whether the client has this version already. Raises 412 if If-Match names another."""
    if (wanted := headers.get("If-Match")) and not {"*", etag} & set(_tags(wanted)):
        raise HttpError(412, f"If-Match does not name this content, whose Etag is {etag}.")
    if (held := headers.get("If-None-Match")) is None:
        return False
    return any(tag.removeprefix("W/") in ("*", etag.removeprefix("W/")) for tag in _tags(held))


def byte_range(headers: Mapping[str, str], size: int, etag: str) -> range | None:
    """The bytes that Range asks for, or None for the whole. Of several, the first that exists."""
    if "Range" not in headers:
        return None
    unit, _, specs = headers["Range"].partition("=")
    if unit.lower() != "bytes" or headers.get("If-Range", etag) != etag:
        return None
    for spec in specs.split(","):
        match = _RANGE.fullmatch(spec.strip())
        if match is None or (match[2] and int(match[2]) < int(match[1])):
            return None
        if match[3] is None:
            span = range(int(match[1]), min(size, int(match[2] or size) + 1))
        else:
            span = range(max(0, size - int(match[3])), size)
        if span:
            return span
    if size == 0:
        return None  # Players open every file with `bytes=0-`, empty ones too.
    raise HttpError(
        416,
        f"the range lies outside the content, which has {size} bytes.",
        {"Content-Range": f"bytes */{size}"},
    )


def cache_control(settings: Settings, freshness: str) -> str:
    """A shared cache must not hand out what needs a token."""
    return f"{'private' if settings.http_auth == 'all' else 'public'}, {freshness}"


def content_disposition(kind: str, name: str) -> str:
    """Gives the name twice, as ASCII and exactly (RFC 6266)."""
    plain = _UNSAFE_IN_QUOTES.sub("_", name)
    return f"{kind}; filename=\"{plain}\"; filename*=UTF-8''{escape(name, safe='')}"


def escape(text: str, safe: str = "/+=,:@$&") -> str:
    """Percent-encode. Bytes that are not UTF-8, which `text` holds as surrogates, survive."""
    if _UNRESERVED.fullmatch(text):
        return text
    return quote(text, safe=safe, errors="surrogateescape")


def _tags(header: str) -> list[str]:
    return [tag.strip() for tag in header.split(",")]


def has_token(request: web.BaseRequest, token: str) -> bool:
    scheme, _, given = request.headers.get("Authorization", "").partition(" ")
    if not token or scheme.lower() != "bearer":
        return False
    return hmac.compare_digest(given.strip().encode(errors="replace"), token.encode())


def proxy_headers_in(request: web.BaseRequest) -> list[str]:
    """If there are any, a proxy sent the request, and it may come from anywhere."""
    return [name for name in _PROXY_HEADERS if name in request.headers]
