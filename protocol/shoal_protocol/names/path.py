"""What a name can point at: content, or another name, and a path below either."""

import contextlib
import re
from collections.abc import Iterable
from typing import NamedTuple

from shoal_protocol import FormatError
from shoal_protocol.formats import Cid
from shoal_protocol.formats.cid import LIBP2P_KEY
from shoal_protocol.wire import PeerId

_PATH = re.compile(r"(?:/(ip[fn]s)/|(ip[fn]s)://)?([^/]*)(.*)", re.DOTALL)
_DOMAIN = re.compile(r"(?=.{,244}$)([\w-]{1,63}\.)+[\w-]{1,63}")  # room for "_dnslink."


class NamePath(NamedTuple):
    root: Cid | PeerId | str
    """Content, an IPNS name, or a domain with a DNSLink."""
    rest: str = ""
    """Empty, or starting with a slash."""

    @classmethod
    def parse(cls, text: str, default: str = "ipfs") -> "NamePath":
        """Read `/ipfs/…`, `/ipns/…` or their URLs. Text with no prefix is of the default kind."""
        match = _PATH.fullmatch(text.strip())
        assert match
        kind, root, rest = match[1] or match[2] or default, match[3], match[4]
        if not root:
            raise FormatError(f"{text[:100]!r} is neither /ipfs/CID nor /ipns/NAME")
        return cls(_content(root) if kind == "ipfs" else _name(root), rest)

    def below(self, rest: str) -> "NamePath":
        return NamePath(self.root, self.rest.rstrip("/") + rest)

    def __str__(self) -> str:
        if isinstance(self.root, Cid):
            return f"/ipfs/{self.root}{self.rest}"
        name = self.root.to_base36() if isinstance(self.root, PeerId) else self.root
        return f"/ipns/{name}{self.rest}"


def dnslink_in(texts: Iterable[str]) -> NamePath | None:
    """Of several valid `dnslink=` entries, the first in sorted order counts (dnslink.dev)."""
    for text in sorted(texts):
        if text.startswith("dnslink="):
            with contextlib.suppress(FormatError):
                return NamePath.parse(text.removeprefix("dnslink="))
    return None


def _content(text: str) -> Cid | PeerId:
    cid = Cid.parse(text)
    return PeerId.from_bytes(cid.multihash) if cid.codec == LIBP2P_KEY else cid


def _name(text: str) -> PeerId | str:
    if "." not in text:
        try:
            return PeerId.parse(text)
        except FormatError as error:
            raise FormatError(f"a name is a key (k51...) or a domain, and {error}") from None
    domain = text.lower().removesuffix(".")
    if not _DOMAIN.fullmatch(domain):
        raise FormatError(f"{text[:100]!r} is not a domain name")
    return domain
