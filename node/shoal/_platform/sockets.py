"""Socket options and queries that asyncio does not offer."""

import fcntl
import socket
import struct
import sys
import termios
from asyncio import Transport
from contextlib import suppress

_PEER_OPTIONS = [
    (socket.IPPROTO_TCP, "TCP_NODELAY", 1),  # asyncio leaves it off on a socket that we accepted.
    (socket.SOL_SOCKET, "SO_KEEPALIVE", 1),
    (socket.IPPROTO_TCP, "TCP_KEEPIDLE", 60),
    (socket.IPPROTO_TCP, "TCP_KEEPINTVL", 15),
    (socket.IPPROTO_TCP, "TCP_KEEPCNT", 4),
]
_UNSENT_BYTES = 512 * 1024


def tune_for_peers(connection: socket.socket) -> None:
    for level, name, value in _PEER_OPTIONS:
        with suppress(AttributeError, OSError):  # Not every system has every option.
            connection.setsockopt(level, getattr(socket, name), value)
    limit_unsent(connection, _UNSENT_BYTES)


def limit_unsent(connection: socket.socket, size: int) -> None:
    """Bytes in the kernel's queue cannot be reordered or cancelled, so keep that queue short."""
    with suppress(AttributeError, OSError):
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, size)


def share_port(connection: socket.socket) -> None:
    """Let other sockets of this user bind the same local port, if they ask for that too."""
    for name in ("SO_REUSEADDR", "SO_REUSEPORT"):
        with suppress(AttributeError, OSError):
            connection.setsockopt(socket.SOL_SOCKET, getattr(socket, name), 1)


def try_binding(host: str, port: int) -> None:
    """Raises OSError if a server could not take this address."""
    with socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET) as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        probe.bind((host, port))


def reset(transport: Transport | None) -> None:
    """End a connection so that even a client that reads until the close sees a failure."""
    if transport is not None:
        reset_on_close(transport, True)
        transport.abort()


def reset_on_close(transport: Transport | None, wanted: bool) -> None:
    """While this is set, the kernel resets the connection even if the process is killed."""
    if transport is not None and (connection := transport.get_extra_info("socket")) is not None:
        with suppress(OSError):
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", wanted, 0))


def unsent_bytes(transport: Transport) -> int:
    """What the kernel holds. It queues megabytes, so a slow reader's progress shows only there."""
    try:
        descriptor = transport.get_extra_info("socket").fileno()
        answer = fcntl.ioctl(descriptor, termios.TIOCOUTQ, bytes(4))
    except (OSError, ValueError):
        return 0
    return int.from_bytes(answer, sys.byteorder)
