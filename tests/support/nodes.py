"""Real nodes on loopback, in the test's own event loop."""

import asyncio
import os
from contextlib import AsyncExitStack

import pytest

from shoal._net.tcp import TcpTransport
from shoal._node import Core, open_core
from shoal._runtime import Environment
from shoal._settings import Settings
from shoal._store.memory import MemoryState, MemoryStore
from shoal_protocol.wire import PrivateKey

LOOPBACK = "/ip4/127.0.0.1/tcp/0"


def address(core):
    return str(core.host.addrs[0].with_peer(core.host.id))


async def until(condition, timeout=60):
    async with asyncio.timeout(timeout):
        while not condition():
            await asyncio.sleep(0.005)


@pytest.fixture
async def make_core(tmp_path_factory):
    """Starts nodes, and closes them after the test. `bootstrap` takes nodes or addresses."""
    async with AsyncExitStack() as exits:

        async def make(bootstrap=(), disk=False, **given):
            peers = tuple(peer if isinstance(peer, str) else address(peer) for peer in bootstrap)
            settings = Settings(**{"listen": (LOOPBACK,), "bootstrap": peers} | given)
            if disk:
                repo = tmp_path_factory.mktemp("repo")
                return await exits.enter_async_context(open_core(repo, settings))
            key, env = PrivateKey(os.urandom(32)), Environment()
            transport = TcpTransport(key, settings)
            core = Core(settings, key, MemoryStore(env), MemoryState(), transport, env)
            exits.push_async_callback(core.close)
            await core.start()
            return core

        yield make
