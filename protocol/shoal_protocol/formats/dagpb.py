"""DAG-PB: a list of named links and some data.

Written by hand because a protobuf runtime can do neither of two things that the format needs:
put Links (field 2) before Data (field 1), and refuse unknown, repeated or misplaced fields.
"""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from shoal_protocol import Buffer, FormatError, varint
from shoal_protocol.formats.cid import DAG_PB, Cid

_DATA, _LINK = b"\x0a", b"\x12"
_HASH, _NAME, _TSIZE = b"\x0a", b"\x12", b"\x18"
_USUAL_LINK = re.compile(
    rb"\x12([\x00-\x7f])\x0a(?:\x24\x01([\x00-\x7f])|\x22(?=\x12))([\x00-\x7f]\x20.{32})"
    rb"\x12([\x00-\x7f])",
    re.DOTALL,
)
"""The start of a short link with a 32-byte digest. The groups are the link's length, the codec
(none for a CIDv0), the multihash and the name's length."""


class Link(NamedTuple):
    cid: Cid
    name: bytes | None = b""
    """Bytes, since file names need not be UTF-8."""
    tsize: int | None = None
    """The total size of the blocks under the link, as its author claims it."""


class PbNode(NamedTuple):
    links: list[Link]
    data: Buffer | None


def encode_link(link: Link) -> bytes:
    body = _HASH + varint.prefixed(bytes(link.cid))
    if link.name is not None:
        body += _NAME + varint.prefixed(link.name)
    if link.tsize is not None:
        body += _TSIZE + varint.encode(link.tsize)
    return _LINK + varint.prefixed(body)


def encode(links: Iterable[Link], data: bytes | None = None) -> bytes:
    """The links are written in the order given."""
    parts = [encode_link(link) for link in links]
    if data is not None:
        parts += (_DATA, varint.encode(len(data)), data)
    return b"".join(parts)


def decode(block: Buffer) -> PbNode:
    """The node's data is a view of `block`, not a copy."""
    view = memoryview(block)
    links, offset = _usual_links(block)
    data, links_closed = None, False
    while offset < len(view):
        tag, offset = _varint(view, offset)
        start, offset = _span(view, offset)
        if tag == _LINK[0] and not links_closed:
            links.append(_decode_link(bytes(view[start:offset])))
        elif tag == _DATA[0] and data is None:
            data, links_closed = view[start:offset], bool(links)
        else:
            raise FormatError("a dag-pb node has an unknown, repeated or misplaced field")
    return PbNode(links, data)


def _usual_links(block: Buffer) -> tuple[list[Link], int]:
    """A fast path: the links at the block's start that have the usual shape, and their end."""
    links: list[Link] = []
    offset, size = 0, len(block)
    while found := _USUAL_LINK.match(block, offset):
        length, codec, multihash, name_length = found.groups()
        start, end = found.end(), offset + 2 + length[0]
        name_end = start + name_length[0]
        if not name_end + 1 < end <= size or block[name_end] != _TSIZE[0]:
            break
        tsize, tsize_end = _varint(block, name_end + 1)
        if tsize_end != end:
            break
        cid = Cid(1, codec[0], multihash) if codec else Cid(0, DAG_PB, multihash)
        links.append(Link(cid, bytes(block[start:name_end]), tsize))
        offset = end
    return links, offset


def _decode_link(body: bytes) -> Link:
    tag, offset = _varint(body, 0)
    if tag != _HASH[0]:
        raise FormatError("a dag-pb link does not start with its CID")
    start, offset = _span(body, offset)
    cid, name, tsize = _leading_cid(body[start:offset]), None, None
    while offset < len(body):
        tag, offset = _varint(body, offset)
        if tag == _NAME[0] and name is None and tsize is None:
            start, offset = _span(body, offset)
            name = body[start:offset]
        elif tag == _TSIZE[0] and tsize is None:
            tsize, offset = _varint(body, offset)
        else:
            raise FormatError("a dag-pb link has an unknown, repeated or misplaced field")
    return Link(cid, name, tsize)


def _leading_cid(field: bytes) -> Cid:
    """Kubo ignores whatever follows the CID in its field."""
    try:
        return Cid.from_bytes(field)  # The faster way, for a field that holds nothing else.
    except FormatError:
        return Cid.read(field)[0]


def _varint(data: Buffer, offset: int) -> tuple[int, int]:
    """Unlike multiformats, protobuf lets a varint be padded with zeros."""
    if offset < len(data) and data[offset] < 0x80:
        return data[offset], offset + 1
    if offset + 1 < len(data) and data[offset + 1] < 0x80:
        return data[offset] & 0x7F | data[offset + 1] << 7, offset + 2
    value = 0
    for index, byte in enumerate(data[offset : offset + varint.MAX_BYTES]):
        value |= (byte & 0x7F) << (7 * index)
        if byte < 0x80 and value < 1 << 64:
            return value, offset + index + 1
    raise FormatError("a dag-pb number is cut short, or longer than 64 bits")


def _span(data: Buffer, offset: int) -> tuple[int, int]:
    size, start = _varint(data, offset)
    if start + size > len(data):
        raise FormatError("a dag-pb field runs past the end of its message")
    return start, start + size


def to_value(node: PbNode) -> dict[str, Any]:
    """The node in the IPLD data model, which the other codecs can write."""
    value: dict[str, Any] = {"Links": [_link_to_value(link) for link in node.links]}
    if node.data is not None:
        value["Data"] = bytes(node.data)
    return value


def _link_to_value(link: Link) -> dict[str, Any]:
    name = None if link.name is None else link.name.decode(errors="surrogateescape")
    fields = {"Hash": link.cid, "Name": name, "Tsize": link.tsize}
    return {key: value for key, value in fields.items() if value is not None}


def from_value(value: Any) -> PbNode:
    """The inverse of `to_value`."""
    _require_shape(value, "Links", Links=list, Data=bytes)
    links = []
    for link in value["Links"]:
        _require_shape(link, "Hash", Hash=Cid, Name=str, Tsize=int)
        if link.get("Tsize", 0) < 0:
            raise FormatError("a dag-pb link cannot have a negative Tsize")
        name = link["Name"].encode(errors="surrogateescape") if "Name" in link else None
        links.append(Link(link["Hash"], name, link.get("Tsize")))
    return PbNode(links, value.get("Data"))


def _require_shape(value: Any, required: str, **fields: type) -> None:
    is_map = isinstance(value, dict) and required in value
    if not (is_map and all(type(item) is fields.get(key) for key, item in value.items())):
        raise FormatError(f"dag-pb needs a map of {', '.join(fields)} here")
