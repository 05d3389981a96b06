"""Which content a URL names, and which URL a content path should have.

The same content has up to three spellings: GATEWAY/ipfs/CID/path, CID.ipfs.GATEWAY/path, and
SITE/path by DNSLink. The last two give it an origin of its own.
"""

import re
from dataclasses import dataclass
from urllib.parse import unquote, urlsplit

from aiohttp import web

from shoal._http.errors import HttpError
from shoal._http.gateway.host_header import VirtualHost
from shoal._http.headers import CORS, escape
from shoal.errors import InvalidInput
from shoal_protocol import FormatError
from shoal_protocol.formats import Cid, multibase, multihash
from shoal_protocol.wire import PeerId

MAX_LABEL_CHARACTERS = 63

_DOMAIN = re.compile(r"[\w-]{1,63}(\.[\w-]{1,63})+", re.ASCII)


@dataclass(slots=True)
class ContentUrl:
    host: VirtualHost
    namespace: str
    root: str
    """As the client spelled it."""
    subject: Cid | PeerId | str
    """What the root means: content, an IPNS key or a DNSLink name."""
    segments: list[str]
    slash: bool
    """Whether the path ends in a slash."""

    @classmethod
    def of(cls, request: web.BaseRequest, host: VirtualHost) -> "ContentUrl":
        path = request.rel_url.raw_path
        segments = split_path(path)
        if host.namespace:
            namespace, root = host.namespace, host.root
        elif len(segments) > 1:
            namespace, root, *segments = segments
        else:
            raise InvalidInput(f"invalid path {path!r}: add a CID or a name, as in /ipfs/CID.")
        try:
            subject = _cid(root) if namespace == "ipfs" else _name(root, host)
        except FormatError as error:
            raise InvalidInput(f'invalid path "/{namespace}/{escape(root)}": {error}') from None
        return cls(host, namespace, root, subject, segments, path.endswith("/"))

    @property
    def isolated(self) -> bool:
        """Whether the URL has an origin of its own, as on a subdomain."""
        return bool(self.host.namespace)

    @property
    def is_site(self) -> bool:
        """Whether the host is a DNSLink site, which serves nothing by CID."""
        return self.isolated and not self.host.gateway

    @property
    def tail(self) -> str:
        """The path below the root, escaped."""
        return (join_path(self.segments) if self.segments else "") + ("/" if self.slash else "")

    @property
    def root_name(self) -> str:
        """The root as a content path spells it, with a DNSLink's dots put back."""
        return self.subject if isinstance(self.subject, str) else escape(self.root)

    @property
    def content_path(self) -> str:
        return f"/{self.namespace}/{self.root_name}{self.tail}"

    @property
    def url_path(self) -> str:
        return self.tail if self.isolated else self.content_path


def split_path(path: str) -> list[str]:
    """The names in an escaped path. Bytes that are not UTF-8 become surrogates."""
    names: list[str] = []
    for segment in path.split("/"):
        name = unquote(segment, errors="surrogateescape")
        if name == "..":
            del names[-1:]
        elif name not in ("", "."):
            names.append(name)
    return names


def encoded(names: list[str]) -> tuple[bytes, ...]:
    return tuple(name.encode(errors="surrogateescape") for name in names)


def join_path(names: list[str]) -> str:
    return "".join("/" + escape(name, safe="+=,:@$&") for name in names)


def redirect(request: web.BaseRequest, location: str, status: int = 301) -> web.Response:
    """A redirect to `location`, with the request's query."""
    if query := request.rel_url.raw_query_string:
        location += "?" + escape(query, safe="%/+=,:;@$&?*")
    return moved(location, status)


def moved(location: str, status: int = 301) -> web.Response:
    return web.Response(status=status, headers=CORS | {"Location": location})


def canonical_redirect(
    request: web.BaseRequest, url: ContentUrl, *, verifiable: bool
) -> web.Response | None:
    """Sends a client to the root's own origin, or to its usual spelling.

    A `verifiable` answer cannot run in a browser and needs no origin, and those who ask for
    one often follow no redirect, or cannot resolve names under localhost.
    """
    if url.host.gateway and (url.isolated or not verifiable):
        label = _label(url.subject)
        if url.isolated and (label == url.root or isinstance(url.subject, str)):
            return None
        origin = f"{_scheme(request)}://{label}.{url.namespace}.{url.host.gateway}"
        return redirect(request, origin + (url.tail or "/"))
    if isinstance(url.subject, PeerId) and url.root.startswith(("1", "Qm")):
        return redirect(request, f"/ipns/{url.subject.to_base36()}{url.tail}", 302)
    return None


def uri_redirect(uri: str) -> web.Response:
    """For /ipfs/?uri=ipfs://CID, the form that a browser's protocol handler asks for."""
    try:
        parts = urlsplit(uri)
    except ValueError:
        parts = urlsplit("")
    if parts.scheme not in ("ipfs", "ipns") or not parts.netloc:
        raise InvalidInput(f"{uri[:200]!r} is not an ipfs:// or ipns:// address.")
    rest = parts.path + (f"?{parts.query}" if parts.query else "")
    location = f"/{parts.scheme}/{escape(parts.netloc, safe='')}{escape(rest, safe='%/+=,:@$&?')}"
    return moved(location)


def _cid(root: str) -> Cid:
    if usual := Cid.parse_usual(root):
        return usual
    cid = Cid.parse(root)
    code, digest = multihash.split(cid.multihash)
    multihash.require_verifiable(code, len(digest))
    return cid


def _name(root: str, host: VirtualHost) -> PeerId | str:
    try:
        if root.startswith(("1", "Qm")):
            return PeerId.parse(root)
        return PeerId.from_bytes(Cid.parse(root).multihash)
    except FormatError:
        pass
    if host.namespace and "." not in root:
        root = "-".join(part.replace("-", ".") for part in root.split("--"))
    if not _DOMAIN.fullmatch(root):
        raise FormatError("it is neither an IPNS key nor a domain name")
    return root.lower()


def _label(subject: Cid | PeerId | str) -> str:
    """The one case-insensitive DNS label that stands for a root."""
    if isinstance(subject, str):
        label = subject.replace("-", "--").replace(".", "-")
    elif isinstance(subject, PeerId):
        label = subject.to_base36()
    elif len(label := str(subject.v1())) > MAX_LABEL_CHARACTERS:
        label = multibase.encode(bytes(subject.v1()), "base36")
    if len(label) > MAX_LABEL_CHARACTERS:
        raise HttpError(
            400,
            f"{'name' if isinstance(subject, str) else 'CID'} incompatible with DNS label length "
            f"limit of {MAX_LABEL_CHARACTERS}: {label}. Ask the gateway by its IP address.",
        )
    return label


def _scheme(request: web.BaseRequest) -> str:
    forwarded = request.headers.get("X-Forwarded-Proto", "").lower()
    return forwarded if forwarded in ("http", "https") else request.scheme
