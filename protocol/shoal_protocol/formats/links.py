"""What a block links to, whatever its codec."""

from collections.abc import Iterator
from typing import Any

from shoal_protocol.buffers import Buffer
from shoal_protocol.errors import FormatError
from shoal_protocol.formats import dagcbor, dagjson, dagpb
from shoal_protocol.formats.cid import DAG_CBOR, DAG_JSON, DAG_PB, Cid

LINKING_CODECS = frozenset({DAG_PB, DAG_CBOR, DAG_JSON})
"""A block of any other codec is a leaf, so a walk need not read it."""

_MAY_LINK = (Cid, list, dict)


def links_of(cid: Cid, data: Buffer) -> list[Cid]:
    """In the block's order, repeats and identity CIDs included. Raises FormatError."""
    if cid.codec == DAG_PB:
        return [link.cid for link in dagpb.decode(data).links]
    if cid.codec in LINKING_CODECS:
        return list(links_in(value_of(cid, data)))
    return []


def value_of(cid: Cid, data: Buffer) -> Any:
    """A block of a linking codec, in the IPLD data model."""
    if cid.codec == DAG_PB:
        return dagpb.to_value(dagpb.decode(data))
    if cid.codec == DAG_CBOR:
        return dagcbor.decode(data)
    if cid.codec == DAG_JSON:
        return dagjson.decode(data)
    raise FormatError(f"codec {cid.codec:#x} is not one of dag-pb, dag-cbor and dag-json")


def links_in(value: Any) -> Iterator[Cid]:
    if isinstance(value, Cid):
        yield value
    elif isinstance(value, list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            if isinstance(item, _MAY_LINK):
                yield from links_in(item)
