"""Fuzz targets for circuit relay v2, DCUtR and relay strings."""

from shoal._discovery import invite, relay_string, secret_word
from shoal.errors import InvalidInput
from shoal_protocol.wire import Multiaddr, PrivateKey, dcutr, relay
from shoal_protocol.wire.multiaddr import Locality
from shoal_protocol.wire.relay import HopAnswer, RelayAddr, RelayStatus, StopRequest
from tests.fuzz.target import target, text_target

PEER = PrivateKey(bytes(32)).peer_id
ADDRS = [Multiaddr.parse(text) for text in ("/ip4/11.0.0.1/tcp/4002", "/dns/example.com/tcp/1")]
CIRCUITS = [RelayAddr(PEER, addr, keyless).circuit for addr in ADDRS for keyless in (False, True)]
TERMS = relay.Terms(relay.Limit(120, 1 << 17), Locality.LAN, True)
RESERVATION = relay.Reservation(2_000_000_000, tuple(addr.with_peer(PEER) for addr in ADDRS))


@target(relay.ReserveRequest(bytes(32), b"t").encode(), relay.ConnectRequest(PEER, b"t").encode())
def hop_requests(data):
    request = relay.decode_hop_request(data)
    assert relay.decode_hop_request(request.encode()) == request


@target(HopAnswer(RelayStatus.OK, TERMS, RESERVATION).encode())
def hop_answers(data):
    answer = HopAnswer.decode(data)
    assert HopAnswer.decode(answer.encode()) == answer


@target(StopRequest(PEER, TERMS).encode())
def stop_requests(data):
    request = StopRequest.decode(data)
    assert StopRequest.decode(request.encode()) == request


@target(relay.encode_stop_answer(RelayStatus.OK))
def stop_answers(data):
    assert relay.decode_stop_answer(data) in RelayStatus


@target(dcutr.encode_connect([*ADDRS, *CIRCUITS]))
def punch_offers(data):
    assert all(it.ip is not None and len(it.parts) == 2 for it in dcutr.decode_connect(data))


@target(dcutr.SYNC)
def punch_syncs(data):
    dcutr.require_sync(data)


@target(*(bytes(addr.with_peer(PEER)) for addr in CIRCUITS))
def circuit_addresses(data):
    addr = Multiaddr.from_bytes(data)
    if via := RelayAddr.of_circuit(addr):
        assert via.circuit.parts == addr.without_peer().parts
        assert via.addr.tcp_port and len(via.addr.parts) == 2


@text_target(
    relay_string.encode(bytes(16), PEER, ADDRS), f"{ADDRS[0]}/p2p/{PEER}", error=InvalidInput
)
def relay_strings(text):
    assert relay_string.decode(text).addrs[0].circuit.is_relayed


@target(
    bytes(ADDRS[0]),
    *(bytes(RelayAddr.of_circuit(it).multiaddr) for it in CIRCUITS),
    error=InvalidInput,
)
def addresses_in_words(data):
    """A fuzzer would seldom get past the checksum, so it is made here."""
    invited = invite.decode(secret_word.pack(secret_word.INVITE_PREFIX, bytes(32), PEER, [data]))
    assert invited.addrs[0].endswith(str(PEER))
    try:
        named = relay_string.decode(
            secret_word.pack(secret_word.RELAY_PREFIX, bytes(16), PEER, [data])
        )
    except InvalidInput:
        return
    assert RelayAddr.of_circuit(named.addrs[0].circuit).peer == PEER
