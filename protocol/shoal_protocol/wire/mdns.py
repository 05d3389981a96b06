"""What libp2p peers say about themselves over multicast DNS."""

import contextlib
import hashlib
from collections.abc import Iterable

from shoal_protocol import FormatError
from shoal_protocol.wire.multiaddr import Multiaddr

SERVICE = "_p2p._udp.local."
MAX_ADDRESSES = 8
"""How many addresses we announce. More might not fit one packet, and Kubo reads only one."""

_KEY = b"dnsaddr="


def private_service(swarm_key: bytes) -> str:
    """The service that a private swarm meets under. Its label may have 15 characters."""
    fingerprint = hashlib.sha256(b"shoal mdns service " + swarm_key).hexdigest()[:11]
    return f"_p2p-{fingerprint}._udp.local."


def encode_txt(addrs: Iterable[Multiaddr]) -> bytes:
    """One record for all the addresses, since Kubo reads only a peer's last record."""
    strings = [_KEY + str(addr).encode() for addr in addrs][:MAX_ADDRESSES]
    return b"".join(bytes([len(string)]) + string for string in strings)


def decode_txt(data: bytes) -> list[Multiaddr]:
    """The TCP and WebSocket addresses in a record. Whatever else it holds is skipped."""
    addrs, offset = [], 0
    while offset < len(data):
        start = offset + 1
        offset = start + data[offset]
        if offset <= len(data) and data.startswith(_KEY, start, offset):
            with contextlib.suppress(FormatError):
                addrs.append(Multiaddr.parse(data[start + len(_KEY) : offset].decode("latin-1")))
    return [addr for addr in addrs if addr.ip is not None and addr.socket_port]
