"""Parses `CID/path` in all of its forms: bare, with a prefix, or in a URL."""

import re
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import parse_qs, unquote, urlsplit

from shoal.errors import InvalidInput
from shoal_protocol import FormatError
from shoal_protocol.formats import Cid, multihash

_SUBDOMAIN = re.compile(r"([^.]+)\.(ip[fn]s)\.")
_PREFIXED = re.compile(r"/?(ip[fn]s|name)/+")
_SCHEME = re.compile(r"(?i)([a-z]+)://")
_MAX_BASE64_CID_CHARACTERS = 256
_MIN_CID_CHARACTERS = 46
"""Of any usual CID."""


class ListedName(str):
    """A name in the swarm's catalogue, as in `/name/NAME`."""


class ContentPath(NamedTuple):
    root: Cid | str
    """A string is an IPNS or DNSLink name, unless it is a ListedName."""
    segments: tuple[bytes, ...] = ()


Target = str | Cid | ContentPath


def parse_path(target: Target) -> ContentPath:
    if not isinstance(target, str):
        return ContentPath(target) if isinstance(target, Cid) else target
    if usual := Cid.parse_usual(target):
        return ContentPath(usual)
    try:
        text = _without_url(target.strip())
        prefix = _PREFIXED.match(text)
        is_name = prefix is not None and prefix[1] != "ipfs"
        path = text[prefix.end() :] if prefix else text
        base64_cid = None if is_name else _base64_cid(path)
        root = base64_cid or path.partition("/")[0]
        segments = _segments(path[len(root) :])
    except ValueError as error:
        raise InvalidInput(f"{target[:100]!r} is not a content path: {error}.") from None
    if prefix and is_name:
        return ContentPath(ListedName(root) if prefix[1] == "name" else root, segments)
    return ContentPath(_cid(root or text), segments)


def parse_name_or_path(text: str) -> ContentPath:
    return parse_path(as_target(text))


def as_target(text: str) -> str:
    """Text that is no other target is taken to be `NAME` or `NAME/path`."""
    try:
        parse_path(text)
    except InvalidInput:
        if text.startswith("/") or _PREFIXED.match(text) or _SCHEME.match(text):
            raise
        return f"/name/{text}"
    return text


def root_target(root: Cid | str) -> str:
    """The target that names the root of a path."""
    if isinstance(root, Cid):
        return str(root)
    return f"/name/{root}" if isinstance(root, ListedName) else f"/ipns/{root}"


def parse_cid(target: Target) -> Cid:
    root, segments = parse_path(target)
    if isinstance(root, str) or segments:
        raise InvalidInput(f"{target!r} is a path. Give its CID, which `shoal stat` shows.")
    return root


def _without_url(text: str) -> str:
    if not (scheme := _SCHEME.match(text)):
        return text
    if scheme[1].lower() == "shoal":
        return text[scheme.end() :]
    url = urlsplit(text)
    path = unquote(url.path, errors="surrogateescape")
    if url.scheme in ("ipfs", "ipns"):
        return f"/{url.scheme}/{url.netloc}{path}"
    if _PREFIXED.match(path):
        return path
    if host := _SUBDOMAIN.match(url.netloc):
        # A DNSLink name fits into one label by doubling its dashes and turning dots into dashes.
        name = "-".join(part.replace("-", ".") for part in host[1].split("--"))
        return f"/{host[2]}/{name}{path}"
    if cids := parse_qs(url.query).get("cid"):
        return cids[0]
    raise ValueError("the URL has no /ipfs/CID in it")


def _base64_cid(path: str) -> str | None:
    """The base64 CID that `path` starts with, if any.

    Base64 uses `/` as a digit, so the first slash need not end the CID. But a CID states its own
    length, so it parses up to only one of the slashes.
    """
    if path.startswith(("m", "M")):
        for end in range(min(len(path), _MAX_BASE64_CID_CHARACTERS) + 1):
            if path[end : end + 1] in ("/", ""):
                with suppress(FormatError):
                    Cid.parse(path[:end])
                    return path[:end]
    return None


def _segments(path: str) -> tuple[bytes, ...]:
    segments: list[bytes] = []
    for segment in path.encode(errors="surrogateescape").split(b"/"):
        if segment == b"..":
            if not segments:
                raise ValueError("its .. climbs out of the root")
            segments.pop()
        elif segment not in (b"", b"."):
            segments.append(segment)
    return tuple(segments)


def _cid(text: str) -> Cid:
    try:
        cid = Cid.parse(text)
    except FormatError as error:
        may_be_name = 0 < len(text) < _MIN_CID_CHARACTERS and not text.startswith(("baf", "Qm"))
        advice = f" For a published name, write /name/{text}." if may_be_name else ""
        raise InvalidInput(f"{error}.{advice if text.isprintable() else ''}") from None
    code, digest = multihash.split(cid.multihash)
    try:
        multihash.require_verifiable(code, len(digest))
    except FormatError as error:
        raise InvalidInput(f"{cid} cannot be verified: {error}.") from None
    return cid
