"""The peer records of /routing/v1."""

import json
from contextlib import suppress
from typing import Any

from shoal_protocol import FormatError
from shoal_protocol.wire import Multiaddr, PeerId, PeerInfo

NDJSON = "application/x-ndjson"
BITSWAP = "transport-bitswap"
MAX_RECORDS = 100
MAX_ADDRESSES = 32


def to_record(peer: PeerInfo) -> dict[str, Any]:
    """The record has no Protocols field, because the DHT does not say what a peer speaks."""
    return {"Schema": "peer", "ID": str(peer.id), "Addrs": [str(addr) for addr in peer.addrs]}


def read_providers(data: bytes, *, streamed: bool) -> list[PeerInfo]:
    """The Bitswap peers in a JSON answer, or in one line of a streamed one."""
    try:
        document = json.loads(data)
    except (ValueError, RecursionError):
        raise FormatError("its answer is not JSON") from None
    if not isinstance(document, dict):
        raise FormatError("its answer is not a JSON object")
    records = [document] if streamed else _list(document.get("Providers"))
    return [peer for record in records[:MAX_RECORDS] if (peer := _bitswap_peer(record))]


def _bitswap_peer(record: object) -> PeerInfo | None:
    if not isinstance(record, dict) or record.get("Schema") not in ("peer", "bitswap"):
        return None
    protocols = _list(record.get("Protocols"))
    if protocols and BITSWAP not in protocols:
        return None
    addrs = []
    for text in _list(record.get("Addrs"))[:MAX_ADDRESSES]:
        with suppress(FormatError):
            addrs.append(Multiaddr.parse(str(text)).without_peer())
    try:
        return PeerInfo(PeerId.parse(str(record.get("ID"))), tuple(addrs))
    except FormatError:
        return None


def _list(value: object) -> list[Any]:
    return value if isinstance(value, list) else []
