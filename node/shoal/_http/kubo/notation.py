"""Values as Kubo's API spells them: CIDs, peer IDs, and Go's durations, times and file modes."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime

from shoal_protocol import FormatError
from shoal_protocol.formats import Cid, multibase, unixfs
from shoal_protocol.wire import PeerId

_SECONDS = {"ns": 1e-9, "us": 1e-6, "\N{MICRO SIGN}s": 1e-6, "ms": 1e-3, "s": 1, "m": 60, "h": 3600}
_TERM = re.compile(r"([0-9]{1,18}(?:\.[0-9]*)?|\.[0-9]+)(ns|us|\u00b5s|ms|s|m|h)")

_NO_TIME = "0001-01-01T00:00:00Z"
_GO_DIRECTORY, _GO_SYMLINK = 1 << 31, 1 << 27
_GO_BITS = {0o4000: 1 << 23, 0o2000: 1 << 22, 0o1000: 1 << 20}
"""Go keeps the setuid, setgid and sticky bits elsewhere than Unix does."""


@dataclass(frozen=True)
class CidSpelling:
    base: str = "base32"
    upgrade: bool = False
    """Whether a version 0 CID, which has only one spelling, is written as version 1."""

    def __call__(self, cid: Cid) -> str:
        if cid.version == 0 and not self.upgrade:
            return str(cid)
        return multibase.encode(bytes(cid.v1()), self.base)


def peer_base(text: str) -> str | None:
    """The multibase that an option names, or None for a bare multihash in base58."""
    return None if text in ("b58mh", "v0") else multibase.find_base(text)


def spell_peer(peer: PeerId, base: str | None) -> str:
    return str(peer) if base is None else multibase.encode(bytes(peer.to_cid()), base)


def spell_name(name: bytes | None) -> str:
    """Go's JSON has no way to carry bytes that are not UTF-8."""
    return (name or b"").decode(errors="replace")


def parse_go_duration(text: str) -> float:
    terms = _TERM.findall(text)
    if text != "0" and (not terms or _TERM.sub("", text)):
        raise FormatError(f"{text[:40]!r} is not a duration. Write it like 30s, 1.5h or 2h45m")
    return sum(float(number) * _SECONDS[unit] for number, unit in terms)


def spell_duration(seconds: float) -> str:
    return f"{seconds * 1000:.3f}ms" if seconds < 1 else f"{seconds:.3f}s"


def spell_time(mtime_ns: int | None) -> str:
    """RFC 3339, which has no way to write a year beyond 9999."""
    if mtime_ns is None:
        return _NO_TIME
    seconds, nanoseconds = divmod(mtime_ns, 10**9)
    try:
        moment = datetime.fromtimestamp(seconds, UTC).astimezone().isoformat()
    except (ValueError, OverflowError, OSError):
        return _NO_TIME
    fraction = f".{nanoseconds:09}".rstrip("0.")
    return moment[:19] + fraction + moment[19:25].replace("+00:00", "Z")


def mtime_fields(mtime_ns: int | None) -> dict[str, int]:
    seconds, nanoseconds = divmod(mtime_ns or 0, 10**9)
    fields = {"Mtime": seconds, "MtimeNsecs": nanoseconds}
    return {name: value for name, value in fields.items() if value}


def from_go_mode(mode: int) -> int | None:
    """The permissions, or None if there are none."""
    return (mode & 0o777 | sum(unix for unix, go in _GO_BITS.items() if mode & go)) or None


def go_mode_of(node: unixfs.FsNode) -> int:
    if not node.mode:
        return 0
    kind = _GO_DIRECTORY if node.is_directory else 0
    kind |= _GO_SYMLINK if node.kind is unixfs.DataType.SYMLINK else 0
    return kind | node.mode & 0o777 | sum(go for unix, go in _GO_BITS.items() if node.mode & unix)
