"""Bitswap 1.2.0 messages."""

from collections.abc import Callable, Iterable
from enum import Enum
from functools import lru_cache
from typing import Any, NamedTuple

from shoal_protocol import Buffer, ProtocolError, schema, varint
from shoal_protocol.formats import MAX_BLOCK_BYTES, Block, Cid, multihash

PROTOCOL = "/ipfs/bitswap/1.2.0"

MAX_MESSAGE_BYTES = 4 * 1024 * 1024
MAX_ITEMS = 8192
"""The most wants, presences or blocks in one message. Extra wants and presences are ignored."""
MAX_CID_BYTES = 256

_SLICE_FROM_BYTES = 64 * 1024
_EMPTY_WANTLIST = b"\x0a\x00"
_PAYLOAD_TAG, _PREFIX_TAG, _DATA_TAG = b"\x1a", b"\x0a", b"\x12"

_Entry = schema.define(
    "BitswapEntry",
    cid=(1, "bytes"),
    priority=(2, "int32"),
    cancel=(3, "bool"),
    have_only=(4, "int32"),
    send_dont_have=(5, "bool"),
)
_Wantlist = schema.define("BitswapWantlist", entries=(1, schema.Repeated(_Entry)), full=(2, "bool"))
_Payload = schema.define("BitswapPayload", prefix=(1, "bytes"), data=(2, "bytes"))
_Presence = schema.define("BitswapPresence", cid=(1, "bytes"), missing=(2, "int32"))
_Message = schema.define(
    "Bitswap",
    wantlist=(1, _Wantlist),
    payloads=(3, schema.Repeated(_Payload)),
    presences=(4, schema.Repeated(_Presence)),
)


class WantType(Enum):
    BLOCK = "want-block"
    HAVE = "want-have"
    CANCEL = "cancel"


class WantEntry(NamedTuple):
    cid: Cid
    kind: WantType
    priority: int = 1
    send_dont_have: bool = True


class Presence(NamedTuple):
    cid: Cid
    have: bool


class BitswapMessage(NamedTuple):
    entries: list[WantEntry]
    presences: list[Presence]
    blocks: list[Block]
    """Each CID is computed from the bytes, so an altered block shows as one nobody asked for."""
    full: bool = False
    """Whether the entries replace all earlier ones."""


def encode_control(entries: Iterable[WantEntry] = (), presences: Iterable[Presence] = ()) -> bytes:
    message = _Message()
    add = message.wantlist.entries.add
    for cid, kind, priority, send_dont_have in entries:
        if kind is WantType.BLOCK:
            add(cid=bytes(cid), priority=priority, send_dont_have=send_dont_have)
        elif kind is WantType.HAVE:
            add(cid=bytes(cid), priority=priority, have_only=1, send_dont_have=send_dont_have)
        else:
            add(cid=bytes(cid), cancel=True)
    for cid, have in presences:
        message.presences.add(cid=bytes(cid), missing=int(not have))
    return varint.prefixed(schema.serialize(message))


def encode_blocks(blocks: Iterable[Block]) -> list[Buffer]:
    """A length-prefixed message, in parts: protobuf would copy every payload twice."""
    parts: list[Buffer] = []
    for cid, data in blocks:
        inner = (
            _PREFIX_TAG + varint.prefixed(cid_prefix(cid)) + _DATA_TAG + varint.encode(len(data))
        )
        parts += _PAYLOAD_TAG + varint.encode(len(inner) + len(data)) + inner, data
    return [varint.encode(sum(map(len, parts))), *parts]


def decode(data: Buffer) -> BitswapMessage:
    sliced, rest = _slice_lone_block(memoryview(data))
    message = schema.parse(_Message, rest)
    if len(message.payloads) > MAX_ITEMS:
        raise ProtocolError(f"it sent more than {MAX_ITEMS} blocks in one message")
    entries = [
        WantEntry(_cid(entry.cid), _kind(entry), entry.priority, entry.send_dont_have)
        for entry in message.wantlist.entries[:MAX_ITEMS]
    ]
    presences = [Presence(_cid(it.cid), not it.missing) for it in message.presences[:MAX_ITEMS]]
    blocks = sliced + [_block(payload.prefix, payload.data) for payload in message.payloads]
    return BitswapMessage(entries, presences, blocks, message.wantlist.full)


def _kind(entry: Any) -> WantType:
    if entry.cancel:
        return WantType.CANCEL
    return WantType.HAVE if entry.have_only else WantType.BLOCK


def _slice_lone_block(data: memoryview) -> tuple[list[Block], Buffer]:
    """Where one large block is most of the message, take it without copying."""
    start = len(_EMPTY_WANTLIST) if data[:2] == _EMPTY_WANTLIST else 0
    if len(data) < _SLICE_FROM_BYTES or data[start : start + 1] != _PAYLOAD_TAG:
        return [], data
    size, offset = varint.decode(data, start + 1)
    end = offset + size
    if not len(data) // 2 < end <= len(data) or data[offset : offset + 1] != _PREFIX_TAG:
        return [], data
    size, offset = varint.decode(data, offset + 1)
    prefix, offset = data[offset : offset + size], offset + size
    if data[offset : offset + 1] != _DATA_TAG:
        return [], data
    size, offset = varint.decode(data, offset + 1)
    if offset + size != end:
        return [], data
    return [_block(bytes(prefix), data[offset:end])], data[end:]


def _cid(data: bytes) -> Cid:
    if len(data) > MAX_CID_BYTES:
        raise ProtocolError(f"it sent a CID of {len(data)} bytes")
    return Cid.from_bytes(data)


def _block(prefix: bytes, data: Buffer) -> Block:
    if len(data) > MAX_BLOCK_BYTES or len(prefix) > MAX_CID_BYTES:
        raise ProtocolError(f"it sent a block of {len(data)} bytes; the limit is {MAX_BLOCK_BYTES}")
    return Block(cid_maker(prefix)(data), data)


def cid_prefix(cid: Cid) -> bytes:
    """A CID without its digest."""
    digested = cid.multihash
    if (cid.codec | digested[0] | digested[1]) < 0x80:  # The usual shape, with one-byte varints.
        return b"%c%c%b" % (cid.version, cid.codec, digested[:2])
    _, offset = varint.decode(digested)
    _, offset = varint.decode(digested, offset)
    return varint.encode(cid.version) + varint.encode(cid.codec) + digested[:offset]


@lru_cache(maxsize=64)
def cid_maker(prefix: bytes) -> Callable[[Buffer], Cid]:
    """A function that computes the CID with this prefix for some data. Both raise FormatError."""
    version, offset = varint.decode(prefix)
    codec, offset = varint.decode(prefix, offset)
    code, offset = varint.decode(prefix, offset)
    size, _ = varint.decode(prefix, offset)
    is_usual = size == 32 and code in (multihash.BLAKE3, multihash.SHA2_256)
    digest_size = None if is_usual else size  # None takes the fast path.
    return lambda data: Cid(version, codec, multihash.of(data, code, digest_size))
