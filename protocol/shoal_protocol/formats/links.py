"""What a block links to, whatever its codec.

A codec is of one of three kinds: its links can be read here, it has no links, or it is opaque.
An opaque block may link to anything, so a DAG that has one is never known to be complete.
"""

from collections.abc import Iterator
from typing import Any

from shoal_protocol import Buffer, FormatError
from shoal_protocol.formats import dagjose, dagjson, dagpb, lenient_cbor
from shoal_protocol.formats.cid import (
    CBOR,
    DAG_CBOR,
    DAG_JOSE,
    DAG_JSON,
    DAG_PB,
    JSON,
    LIBP2P_KEY,
    RAW,
    Cid,
)

LINKING_CODECS = frozenset({DAG_PB, DAG_CBOR, DAG_JSON, DAG_JOSE})
"""The codecs whose links Shoal can read."""

_PROTOBUF, _RLP, _BENCODE, _MESSAGEPACK, _CAR, _IPNS_RECORD = 0x50, 0x60, 0x63, 0x201, 0x202, 0x300
LEAF_CODECS = frozenset(
    {RAW, CBOR, JSON, LIBP2P_KEY, _PROTOBUF, _RLP, _BENCODE, _MESSAGEPACK, _CAR, _IPNS_RECORD}
)
"""The codecs that have no way to write a link, so a walk need not read their blocks."""

_MAY_LINK = (Cid, list, dict)


class OpaqueBlock(FormatError):
    """The block may be sound, but its codec is not one that can be read here."""

    def __init__(self, cid: Cid) -> None:
        super().__init__(
            f"Shoal cannot read the links of codec {cid.codec:#x}, used by block {cid}"
        )
        self.cid = cid


def is_opaque(cid: Cid) -> bool:
    return cid.codec not in LEAF_CODECS and cid.codec not in LINKING_CODECS


def links_of(cid: Cid, data: Buffer) -> list[Cid]:
    """The block's links in order, repeats and identity CIDs included. Raises FormatError."""
    if cid.codec == DAG_PB:
        return [link.cid for link in dagpb.decode(data).links]
    if cid.codec == DAG_CBOR:
        return lenient_cbor.links(data)
    if cid.codec in LEAF_CODECS:
        return []
    return list(links_in(value_of(cid, data)))


def value_of(cid: Cid, data: Buffer) -> Any:
    """A block of a linking codec, in the IPLD data model. It need not be canonical."""
    if cid.codec == DAG_PB:
        return dagpb.to_value(dagpb.decode(data))
    if cid.codec == DAG_CBOR:
        return lenient_cbor.decode(data)
    if cid.codec == DAG_JSON:
        return dagjson.decode_lenient(data)
    if cid.codec == DAG_JOSE:
        return dagjose.decode(data)
    raise OpaqueBlock(cid)


def links_in(value: Any) -> Iterator[Cid]:
    pending = [value]
    while pending:
        value = pending.pop()
        if isinstance(value, Cid):
            yield value
        elif isinstance(value, list | dict):
            items = value.values() if isinstance(value, dict) else value
            pending += [item for item in reversed(items) if isinstance(item, _MAY_LINK)]
