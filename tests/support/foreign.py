"""Blocks as other IPFS programs may write them, and CAR files that hold them."""

from shoal_protocol import varint
from shoal_protocol.formats import DAG_PB, RAW, Block, Cid, car, dagcbor, multihash
from shoal_protocol.formats.cid import DAG_CBOR, DAG_JSON

DAG_JOSE, GIT_RAW, ETH_BLOCK, PRIVATE_CODEC = 0x85, 0x78, 0x90, 0x300001


def block(data, codec=RAW):
    return Block(Cid.of(data, codec, multihash.SHA2_256), data)


def archive(roots, blocks):
    return car.header(roots) + b"".join(car.section_prefix(item) + item.data for item in blocks)


def jws(payload):
    signatures = [{"protected": b'{"alg":"EdDSA"}', "signature": bytes(64)}]
    return block(dagcbor.encode({"payload": bytes(payload), "signatures": signatures}), DAG_JOSE)


def document(*links):
    return block(dagcbor.encode(links), DAG_CBOR)


LEAF = block(b"the leaf")


def _cbor(text):
    """Hex, in which L stands for a link to LEAF."""
    return block(bytes.fromhex(text.replace("L", dagcbor.encode(LEAF.cid).hex())), DAG_CBOR)


def _json(text):
    return block(text.replace(b"LINK", b'{"/":"%b"}' % str(LEAF.cid).encode()), DAG_JSON)


def _pb(link):
    return block(b"\x12" + varint.prefixed(link), DAG_PB)


_HASH = b"\x0a" + varint.prefixed(bytes(LEAF.cid))

NON_CANONICAL = {
    "cbor unsorted keys": _cbor("a2 6162 01 6161 L"),
    "cbor 32-bit float": _cbor("82 fa3fc00000 L"),
    "cbor 16-bit float": _cbor("82 f93c00 L"),
    "cbor text not UTF-8": _cbor("82 61ff L"),
    "cbor keys not UTF-8": _cbor("a2 61ff L 61fe 01"),
    "cbor undefined": _cbor("82 f7 L"),
    "cbor tagged number": _cbor("82 c101 L"),
    "cbor deep": _cbor("81" * 500 + "L"),
    "cbor many lists": _cbor("9a00011171" + "80" * 70000 + "L"),
    "json text not UTF-8": _json(b'["\xff", LINK]'),
    "json lone surrogate": _json(b'["\\ud800", LINK]'),
    "json slash among other keys": _json(b'{"/":"text","a":LINK}'),
    "json last commas": _json(b'{"a":[",]\\",]",LINK,],}'),
    "json bare point": _json(b"[1.,LINK]"),
    "json NUL at the end": _json(b"[LINK]\n\0"),
    "json deep": _json(b"[" * 500 + b"LINK" + b"]" * 500),
    "pb padded size": _pb(_HASH + b"\x18\x88\x80\x00"),
    "pb padded tag and length": _pb(_HASH + b"\x92\x00\x81\x00a"),
    "pb bytes after the CID": _pb(b"\x0a" + varint.prefixed(bytes(LEAF.cid) + b"more")),
}
"""Each links to LEAF alone. Kubo takes them all."""

MALFORMED = {
    "cbor repeated key": _cbor("a2 6161 L 6161 01"),
    "cbor key that is no text": _cbor("a1 01 L"),
    "cbor trailing bytes": _cbor("80 L"),
    "cbor indefinite length": _cbor("9f L ff"),
    "cbor cut short": _cbor("83 L"),
    "cbor NaN": _cbor("82 f97e00 L"),
    "cbor other tag on bytes": _cbor("82 c24101 L"),
    "json repeated key": _json(b'{"a":LINK,"a":1}'),
    "json NaN": _json(b"[NaN,LINK]"),
    "pb repeated size": _pb(_HASH + b"\x18\x01\x18\x01"),
    "jose payload that is no CID": jws(b"{}"),
}
"""Kubo refuses them all."""
