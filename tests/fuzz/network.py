"""Targets for what peers send.

A fuzzer cannot forge a signature, but a hostile peer signs what it likes. So signed formats have
a second target, which signs the fuzzer's bytes.
"""

import struct

from shoal_protocol import varint
from shoal_protocol.bitswap import batch
from shoal_protocol.bitswap import message as bitswap
from shoal_protocol.dht import Contact, DhtMessage, MessageType, snapshot
from shoal_protocol.dht.providers import ProviderStore
from shoal_protocol.dht.values import Validators, ValueStore
from shoal_protocol.formats import Block, Cid, dagcbor, multihash
from shoal_protocol.names import catalogue, ipns
from shoal_protocol.names.path import NamePath
from shoal_protocol.wire import (
    Multiaddr,
    PeerId,
    PrivateKey,
    PublicKey,
    autonat,
    cipher,
    envelope,
    frames,
    identify,
    mdns,
    multistream,
    noise,
    pnet,
    yamux,
)
from tests.fuzz.target import however_cut, target, text_target

SECRET = bytes(range(32))
KEY = PrivateKey(SECRET)
PEER = KEY.peer_id
BLOCK = Block(Cid.of(b"block"), b"block")
ADDRESSES = (
    f"/ip4/192.0.2.1/tcp/4001/p2p/{PEER}",
    "/ip6/::ffff:192.0.2.1/udp/1/quic-v1/webtransport/certhash/uEiAA",
    f"/dns4/example.com/tcp/443/tls/http/http-path/a%2Fb/p2p/{PEER}/p2p-circuit",
    "/ip4/192.0.2.1/tcp/443/tls/sni/example.com/ws/http-path/a%2Fb",
)
ADDRS = tuple(map(Multiaddr.parse, ADDRESSES))
CONTACT = Contact.of(PEER, ADDRS)
RECORD = ipns.sign(KEY, "/ipfs/bafkqaaa", sequence=1, expires=2e9, ttl=60)
RECORD_KEY = ipns.routing_key(PEER)
ENTRY = catalogue.SignedEntry.sign(KEY, BLOCK.cid, "é.txt", 5, 1, False)
VERSION = catalogue.SignedEntry.sign(
    KEY, BLOCK.cid, "v", 5, 9, True, catalogue.RetentionRule(3, 1), 2
)
ENTRY_SEAL = "shoal-catalogue-entry", catalogue.PROTOCOL.encode()
# The generator of secp256k1, compressed.
SECP256K1 = "08021221" + "0279be667ef9dcbbac55a06295ce870b07029bfcdb2dce28d959f2815b16f81798"


def field(number, data):
    return bytes([number << 3 | 2]) + varint.prefixed(data)


def unprefixed(message):
    return message[varint.decode(message)[1] :]


def check_address(addr):
    """Everything that a node asks of an address that a peer gave it."""
    assert Multiaddr.parse(str(addr)).parts == addr.parts
    assert addr.with_peer(PEER).peer_id == PEER
    for endpoint in filter(None, (addr.websocket, addr.http)):
        assert endpoint.path[:1] in ("", "/") and not set(endpoint.path) & set("?# \r\n")
    return addr.ip, addr.socket_port, addr.is_public, addr.is_loopback, addr.is_relayed


@text_target(*ADDRESSES)
def addresses(text):
    check_address(Multiaddr.parse(text))


@target(*map(bytes, ADDRS))
def binary_addresses(data):
    check_address(Multiaddr.from_bytes(data))


@text_target(str(PEER), PEER.to_base36(), str(PeerId(multihash.of(b"", multihash.SHA2_256))))
def peer_ids(text):
    peer = PeerId.parse(text)
    assert PeerId.parse(str(peer)) == PeerId.parse(peer.to_base36()) == peer


@target(KEY.public.encoded, bytes.fromhex(SECP256K1))
def public_keys(data):
    PublicKey(data).verifies(data[-64:], b"message")


@target(KEY.encode())
def private_keys(data):
    PrivateKey.decode(data)


@target(pnet.format_swarm_key(SECRET), b"/key/swarm/psk/1.0.0/\n/bin/\n" + SECRET)
def swarm_keys(data):
    assert len(pnet.parse_swarm_key(data)) == pnet.KEY_BYTES


@target(multistream.Proposal("/tls").opening + b"\x07/noise\npayload")
def protocol_choices(data):
    def read(pieces):
        selection = multistream.Selection(["/noise"])
        return b"".join(map(selection.feed, pieces)), selection.protocol, selection.rest

    however_cut(read, data)


def handshakes(payload=None):
    """A dialer that has said hello, and the listener's answer."""
    ours, theirs = (noise.Credentials(KEY, SECRET) for _ in range(2))
    theirs.payload = payload or theirs.payload
    dialer = noise.Handshake(ours, SECRET, dialer=True)
    listener = noise.Handshake(theirs, SECRET, dialer=False)
    listener.read_hello(dialer.write_hello())
    return dialer, listener.write_proof()


@target(handshakes()[1])
def noise_messages(data):
    handshakes()[0].read_proof(data)
    listener = noise.Handshake(noise.Credentials(KEY, SECRET), SECRET, dialer=False)
    listener.read_hello(data)
    listener.write_proof()


@target(noise.Credentials(KEY, SECRET).payload)
def noise_payloads(data):
    dialer, proof = handshakes(data)
    dialer.read_proof(proof)


@target(b"".join(cipher.seal(cipher.ChaChaPoly(SECRET), [b"frame"])))
def noise_frames(data):
    def read(pieces):
        opener = cipher.Decryptor(cipher.ChaChaPoly(SECRET))
        return b"".join([opener.feed(piece) for piece in pieces])

    however_cut(read, data)


class NoCipher(frames.FrameKeys):
    """A hostile peer seals what it likes, so the fuzzer's bytes are taken as already opened."""

    tag_bytes = 0
    seal = open = staticmethod(bytes)


def shoal_frames_seed(keys):
    table, body = batch.pack([BLOCK])
    parts = frames.batch_frame(keys, table, len(body)) + frames.body_frame(keys, body[:2])
    parts += frames.stream_frames(keys, [b"yamux"]) + frames.body_frame(keys, body[2:])
    return b"".join(parts)


def read_shoal_frames(keys, data):
    def read(pieces):
        reader = frames.FrameReader(keys(SECRET), lambda size: memoryview(bytearray(size)))
        return [found for piece in pieces for found in reader.feed(piece)]

    however_cut(read, data)


@target(shoal_frames_seed(NoCipher(SECRET)))
def shoal_frames(data):
    read_shoal_frames(NoCipher, data)


@target(b"".join(frames.stream_frames(frames.FrameKeys(SECRET), [b"yamux"])))
def sealed_shoal_frames(data):
    read_shoal_frames(frames.FrameKeys, data)


def batch_seed(blocks, level):
    table, body = batch.pack(blocks, level)
    return bytes([len(table)]) + table + body


TEXT = Block(Cid.of(b"text " * 99, 0x70, multihash.SHA2_256, 0), b"text " * 99)


@target(batch_seed([BLOCK, TEXT], 0), batch_seed([BLOCK, TEXT], 1))
def block_batches(data):
    end = 1 + data[0] if data else 0
    blocks = batch.unpack(data[1:end], data[end:], may_be_compressed=True)
    assert sum(len(block.data) for block in blocks) == batch.total_size(data[1:end])
    assert all(cid.matches(block) for cid, block in blocks)


def frame(kind, flags, stream, length):
    return struct.pack(">BBHII", 0, kind, flags, stream, length)


@target(frame(0, 1, 1, 2) + b"hi" + frame(1, 4, 1, 9) + frame(2, 1, 0, 7) + frame(1, 8, 2, 0))
def yamux_frames(data):
    def read(pieces):
        muxer = yamux.Muxer(dialer=False)
        muxer.send(muxer.open(), b"queued")
        events = [event for piece in pieces for event in muxer.receive(piece)]
        received = b"".join(each.data for each in events if isinstance(each, yamux.Received))
        return received, list(muxer.flows), b"".join(muxer.take_output()[0])

    however_cut(read, data)


@target(identify.encode(KEY.public, identify.Identity("agent", ("/a", "/b"), ADDRS, ADDRS[0])))
def identities(data):
    assert identify.decode([data]).agent.isprintable()


@target(
    unprefixed(b"".join(bitswap.encode_blocks([BLOCK]))),
    unprefixed(
        bitswap.encode_control(
            [bitswap.WantEntry(BLOCK.cid, kind) for kind in bitswap.WantType],
            [bitswap.Presence(BLOCK.cid, True)],
        )
    ),
)
def bitswap_messages(data):
    assert all(cid.matches(block) for cid, block in bitswap.decode(data).blocks)


LARGE_DATA = bytes(70_000)
LARGE_HEAD = unprefixed(b"".join(bitswap.encode_blocks([Block(Cid.of(LARGE_DATA), LARGE_DATA)])))


@target(LARGE_HEAD.removesuffix(LARGE_DATA))
def large_bitswap_messages(head):
    """These take a path of their own, which a fuzzer's short inputs would never reach."""
    bitswap_messages.parse(head + LARGE_DATA)


@target(DhtMessage(MessageType.GET_VALUE, RECORD_KEY, b"value", [CONTACT], [CONTACT]).encode())
def dht_messages(data):
    message = DhtMessage.decode(data)
    assert DhtMessage.decode(message.encode()) == message


@target(snapshot.dump_peers([CONTACT]))
def saved_peers(data):
    snapshot.load_peers(data)


def record_stores():
    return ProviderStore(), ValueStore(Validators({b"ipns": ipns.RecordValidator(lambda: 0)}))


def filled_record_stores():
    providers, values = record_stores()
    providers.add(BLOCK.cid.multihash, CONTACT, 2e9)
    values.put(RECORD_KEY, RECORD.encoded, PEER, 0)
    return providers, values


@target(snapshot.dump_records(*filled_record_stores()))
def saved_records(data):
    providers, values = record_stores()
    snapshot.load_records(data, providers, values)
    providers.get(BLOCK.cid.multihash, 0), values.get(RECORD_KEY, 0)


@target(autonat.encode_request(PEER, ADDRS))
def autonat_requests(data):
    seen = Multiaddr.parse("/ip4/11.0.0.1/tcp/1")
    dialled = autonat.at_ip_of(seen, autonat.decode_request(data).addrs)
    assert all(addr.ip == seen.ip for addr in dialled)


@target(autonat.Response(autonat.ResponseStatus.OK, ADDRS[0]).encode())
def autonat_responses(data):
    autonat.Response.decode(data)


@target(mdns.encode_txt(ADDRS), error=())
def mdns_records(data):
    assert all(addr.socket_port for addr in mdns.decode_txt(data))


@target(RECORD.encoded)
def ipns_records(data):
    assert ipns.verify(PEER, data, 0).value == RECORD.value


@target(
    dagcbor.encode(
        {
            "Value": bytes(BLOCK.cid),
            "Validity": b"2100-01-01T00:00:00.000000001+01:00",
            "ValidityType": 0,
            "Sequence": 1,
            "TTL": 1,
        }
    )
)
def signed_ipns_data(data):
    record = field(8, KEY.sign(b"ipns-signature:" + data)) + field(9, data)
    NamePath.parse(ipns.verify(PEER, record, 0).value)


@text_target(f"ipns://{PEER}/a/", "/ipns/docs.example.com./a", f"/ipfs/{BLOCK.cid}")
def name_paths(text):
    path = NamePath.parse(text, "ipns")
    assert NamePath.parse(str(path)) == path


@target(ENTRY.encoded)
def catalogue_entries(data):
    assert catalogue.SignedEntry.verify(data).subject == ENTRY.subject


@target(envelope.unseal(VERSION.encoded, *ENTRY_SEAL)[1])
def signed_catalogue_entries(data):
    name = catalogue.SignedEntry.verify(envelope.seal(KEY, *ENTRY_SEAL, data)).name
    assert not set(name) & set("/\0\n\x1b")


@target(catalogue.CatalogueRequest([b"entry"], False, "é.txt", [BLOCK.cid]).encode())
def catalogue_requests(data):
    catalogue.CatalogueRequest.decode(data).select([ENTRY])


@target(catalogue.encode_page([ENTRY]))
def catalogue_pages(data):
    catalogue.decode_page(data)
