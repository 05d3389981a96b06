"""The peer records of /routing/v1."""

import json
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from shoal_protocol import FormatError
from shoal_protocol.wire import Multiaddr, PeerId, PeerInfo

NDJSON = "application/x-ndjson"
BITSWAP = "transport-bitswap"
GATEWAY_HTTP = "transport-ipfs-gateway-http"
MAX_RECORDS = 100
MAX_ADDRESSES = 32
MAX_ADDRESS_BYTES = 448
"""So that an address still has room for /p2p/ID."""


def to_record(peer: PeerInfo) -> dict[str, Any]:
    """The record has no Protocols field, because the DHT does not say what a peer speaks."""
    return {"Schema": "peer", "ID": str(peer.id), "Addrs": [str(addr) for addr in peer.addrs]}


def read_providers(data: bytes, *, streamed: bool) -> list[PeerInfo]:
    """The Bitswap and HTTP providers in a JSON answer, or in one line of a streamed one.

    Each keeps only the addresses that go with the protocols that its record lists.
    """
    try:
        document = json.loads(data)
    except (ValueError, RecursionError):
        raise FormatError("its answer is not JSON") from None
    if not isinstance(document, dict):
        raise FormatError("its answer is not a JSON object")
    records = [document] if streamed else _list(document.get("Providers"))
    return [peer for record in records[:MAX_RECORDS] if (peer := _provider(record))]


def is_http_only(addrs: Sequence[Multiaddr]) -> bool:
    """Whether a provider with these addresses is no libp2p peer at all."""
    return bool(addrs) and all(addr.http for addr in addrs)


def _provider(record: object) -> PeerInfo | None:
    if not isinstance(record, dict) or record.get("Schema") not in ("peer", "bitswap"):
        return None
    protocols = _list(record.get("Protocols")) or [BITSWAP, GATEWAY_HTTP]
    addrs = []
    for text in _list(record.get("Addrs"))[:MAX_ADDRESSES]:
        with suppress(FormatError):
            addr = Multiaddr.parse(str(text)).without_peer()
            protocol = GATEWAY_HTTP if addr.http else BITSWAP
            if protocol in protocols and len(bytes(addr)) <= MAX_ADDRESS_BYTES:
                addrs.append(addr)
    if not addrs and BITSWAP not in protocols:  # Only a libp2p peer can be found by its ID alone.
        return None
    try:
        return PeerInfo(PeerId.parse(str(record.get("ID"))), tuple(addrs))
    except FormatError:
        return None


def _list(value: object) -> list[Any]:
    return value if isinstance(value, list) else []
