"""Pins that are not on the content's root, but on a small block that links to it.

That block, the *wrapper*, is a DAG-CBOR map with one key, and lies inside its own identity CID. So
each such pin is separate from the user's own pin on the same content, and from every other: the
removal or expiry of one touches no other. To an earlier release it is an ordinary pin.

    copy      {"shoal/copy": ROOT}                         a copy that is held for the swarm
    request   {"shoal/request": [ROOT, request ID]}        for one request to the pinning service
    direct    {"shoal/direct": [RAW, codec, CID version]}  one block, and not what it links to

RAW is the block's multihash under the raw codec, which has no links for the store to follow.
"""

from typing import Literal, NamedTuple

from shoal.errors import InvalidInput
from shoal_protocol import FormatError
from shoal_protocol.formats import DAG_PB, RAW, Cid, dagcbor, multihash
from shoal_protocol.formats.cid import DAG_CBOR

PinKind = Literal["recursive", "direct", "request", "copy"]
"""A recursive pin is the ordinary kind, which has no wrapper."""

RESERVED = "Shoal uses CIDs of that form for pins of its own"
WRAPPER_CID_RANGE = (b"\x01\x71\x00", b"\x01\x71\x01")
"""In binary, every wrapper's CID sorts between these: version 1, DAG-CBOR, identity."""


class PinTarget(NamedTuple):
    """What a pin keeps, and for whom."""

    kind: PinKind
    content: Cid
    request_id: bytes = b""


def copy_pin_of(root: Cid) -> Cid:
    return _wrap("copy", root, root.v1())


def request_pin_of(root: Cid, request_id: bytes) -> Cid:
    """Raises InvalidInput if the CID is too long."""
    return _wrap("request", root, [root, request_id])


def direct_pin_of(cid: Cid) -> Cid:
    """The two versions of one CID give two pins. Raises InvalidInput if the CID is too long."""
    return _wrap("direct", cid, [Cid(1, RAW, cid.multihash), cid.codec, cid.version])


def direct_root(pinned: Cid) -> Cid | None:
    """The block that a direct pin on this CID keeps. None for any other pin."""
    target = target_of(pinned)
    return target.content if target.kind == "direct" else None


def content_of(pinned: Cid) -> Cid:
    """The content under a wrapper of any kind, or else the CID itself."""
    return target_of(pinned).content


def is_wrapper(pinned: Cid) -> bool:
    return target_of(pinned).kind != "recursive"


def target_of(pinned: Cid) -> PinTarget:
    match _unwrap(pinned):
        case ("shoal/copy", Cid() as root):
            return PinTarget("copy", root)
        case ("shoal/request", [Cid() as root, bytes(request_id)]):
            return PinTarget("request", root, request_id)
        case ("shoal/direct", [Cid() as raw, int(codec), int(version)]):
            is_v0 = (version, codec, raw.multihash[:2]) == (0, DAG_PB, b"\x12\x20")
            is_v1 = version == 1 and 0 <= codec < 2**63
            if raw.codec == RAW and (is_v0 or is_v1):
                return PinTarget("direct", Cid(version, codec, raw.multihash))
    return PinTarget("recursive", pinned)


def _wrap(kind: PinKind, content: Cid, value: object) -> Cid:
    block = dagcbor.encode({f"shoal/{kind}": value})
    if (excess := len(block) - multihash.MAX_DIGEST_BYTES) > 0:
        size = len(bytes(content))
        raise InvalidInput(
            f"{content} is too long for a {kind} pin: it has {size} bytes, and {size - excess} "
            "fit. `shoal pin add` takes a CID of any length."
        )
    return Cid(1, DAG_CBOR, multihash.of(block, multihash.IDENTITY))


def _unwrap(pinned: Cid) -> tuple[str, object] | None:
    """The only key of the map inside an identity CID, and its value."""
    if pinned.codec != DAG_CBOR or (block := pinned.inline) is None:
        return None
    try:
        value = dagcbor.decode(block)
    except FormatError:
        return None
    return next(iter(value.items())) if isinstance(value, dict) and len(value) == 1 else None
