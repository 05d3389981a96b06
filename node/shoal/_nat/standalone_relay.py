"""`shoal relay`: a host that only relays. It has no store, no DHT and no swarm key."""

import hashlib
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from shoal._discovery import relay_string
from shoal._net import Host
from shoal._net.relay.server import Policy, RelayServer
from shoal._net.tcp import TcpTransport
from shoal._runtime import Environment
from shoal._settings import Settings
from shoal._store.disk.disk import replace_file
from shoal._store.disk.tokens import load_or_create_token
from shoal.errors import InvalidInput
from shoal_protocol import FormatError
from shoal_protocol.wire import SEED_BYTES, Multiaddr, PrivateKey

KEY_FILE = "relay.key"
TOKEN_FILE = "relay.token"
MAX_CONNECTIONS = 2048


class RunningRelay(NamedTuple):
    host: Host
    string: str


@asynccontextmanager
async def open_relay(folder: Path, settings: Settings) -> AsyncIterator[RunningRelay]:
    """Its identity and its secret are kept in `folder`, so its string outlives a restart."""
    env = Environment()
    settings = replace(settings, swarm_key=None, max_connections=MAX_CONNECTIONS)
    key, secret = await env.offload(_load_or_create_secrets, folder, env)
    host = Host(key, [TcpTransport(key, settings)], settings, env)
    try:
        RelayServer(host, Policy(secret=secret), settings, env).set_serving(True)
        for text in settings.announce:
            if not (addr := Multiaddr.parse(text)).socket_port or not host.can_dial(addr):
                raise InvalidInput(
                    f"cannot announce {text}: nobody could dial it. Give the relay's outer "
                    "address and port, as in /ip4/192.0.2.7/tcp/4002"
                )
        await host.start()
        yield RunningRelay(host, relay_string.encode(secret, host.id, host.addrs))
    finally:
        await host.close()


def _load_or_create_secrets(folder: Path, env: Environment) -> tuple[PrivateKey, bytes]:
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    path = folder / KEY_FILE
    if not path.exists():
        replace_file(path, PrivateKey(env.secret(SEED_BYTES)).encode())
    try:
        key = PrivateKey.decode(path.read_bytes())
    except FormatError as error:
        raise InvalidInput(
            f"{path} is not a relay's key: {error}. Restore it, or move it away to get a new "
            "identity. Every string and invite that names this relay then stops working."
        ) from None
    token = load_or_create_token(folder / TOKEN_FILE)
    return key, hashlib.sha256(token.encode()).digest()[: relay_string.SECRET_BYTES]
