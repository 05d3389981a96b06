"""Converting between a codec's bytes and the IPLD data model, as `ipfs dag put` and `get` do."""

import json
from typing import Any

from shoal_protocol import Buffer, FormatError
from shoal_protocol.formats import dagcbor, dagjson, dagpb, lenient_cbor, links
from shoal_protocol.formats.cid import (
    CBOR,
    CODEC_NAMES,
    DAG_CBOR,
    DAG_JSON,
    DAG_PB,
    JSON,
    RAW,
    Cid,
)

READABLE = (*links.LINKING_CODECS, RAW, JSON, CBOR)
WRITABLE = (DAG_CBOR, DAG_JSON, DAG_PB, RAW)


def decode(codec: int, data: Buffer) -> Any:
    if codec == RAW:
        return bytes(data)
    if codec == CBOR:
        return lenient_cbor.decode(data)
    if codec == JSON:
        try:
            return json.loads(bytes(data), object_pairs_hook=_map_of)
        except (ValueError, RecursionError) as error:
            raise FormatError(f"not valid JSON: {error}") from None
    if codec not in READABLE:
        raise FormatError(f"Shoal cannot decode {CODEC_NAMES.get(codec, f'codec {codec:#x}')}")
    return links.value_of(Cid(1, codec, b""), data)


def encode(codec: int, value: Any) -> bytes:
    """`codec` is one of WRITABLE."""
    if codec == DAG_CBOR:
        return dagcbor.encode(value)
    if codec == DAG_JSON:
        return dagjson.encode(value)
    if codec == DAG_PB:
        dagcbor.encode(value)  # This refuses huge numbers, and names that are not UTF-8.
        node = dagpb.from_value(value)
        data = None if node.data is None else bytes(node.data)
        return dagpb.encode(sorted(node.links, key=lambda link: link.name or b""), data)
    if not isinstance(value, bytes):
        raise FormatError("only bytes can be written with the raw codec")
    return value


def _map_of(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(value := dict(pairs)) != len(pairs):
        raise FormatError("a map repeats a key")
    return value
