"""A small DAG-CBOR block that lets a name and a media type travel with content."""

from typing import NamedTuple

from shoal_protocol import Buffer, FormatError
from shoal_protocol.formats import dagcbor
from shoal_protocol.formats.cid import DAG_CBOR, Block, Cid

MAX_TEXT_BYTES = 1024
"""The limit for the name, and also for the media type."""

_TYPE = "shoal/manifest/1"
_MAX_BLOCK_BYTES = 4 * MAX_TEXT_BYTES


class Manifest(NamedTuple):
    content: Cid
    name: str
    """Whatever the uploader said: not yet safe as a file name or in a header."""
    media_type: str
    size: int


def encode(manifest: Manifest, hash_code: int) -> Block:
    value = {
        "type": _TYPE,
        "content": manifest.content,
        "name": to_field(manifest.name),
        "mediaType": to_field(manifest.media_type),
        "size": manifest.size,
    }
    data = dagcbor.encode(value)
    return Block(Cid.of(data, DAG_CBOR, hash_code), data)


def decode(cid: Cid, block: Buffer) -> Manifest | None:
    """None if the block is anything else."""
    if cid.codec != DAG_CBOR or len(block) > _MAX_BLOCK_BYTES:
        return None
    try:
        value = dagcbor.decode(block)
    except FormatError:
        return None
    match value:
        case {
            "type": kind,
            "content": Cid() as content,
            "name": str() | bytes() as name,
            "mediaType": str() | bytes() as media_type,
            "size": int() as size,
        } if kind == _TYPE:
            return Manifest(content, _from_field(name), _from_field(media_type), size)
    return None


def to_field(text: str) -> str | bytes:
    """CBOR text must be UTF-8, so a name that is not valid UTF-8 is stored as bytes."""
    try:
        raw = text.encode(errors="surrogateescape")
    except UnicodeError:
        raise FormatError(f"{text[:100]!r} is not valid text") from None
    if len(raw) > MAX_TEXT_BYTES:
        raise FormatError(f"{text[:100]!r}... is longer than {MAX_TEXT_BYTES} bytes")
    try:
        return raw.decode()
    except UnicodeError:
        return raw


def _from_field(field: str | bytes) -> str:
    return field if isinstance(field, str) else field.decode(errors="surrogateescape")
