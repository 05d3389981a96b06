"""A node with its gateway in this process, and a plain client for it."""

import asyncio
import json
from contextlib import AsyncExitStack, asynccontextmanager
from typing import NamedTuple

import aiohttp
import pytest
from yarl import URL

from shoal._http.gateway.server import Gateway
from shoal._operations.runner import Runner
from shoal_protocol.formats import Block, Cid

TOKEN = "test-token"
BEARER = {"Authorization": f"Bearer {TOKEN}"}


class Answer(NamedTuple):
    status: int
    headers: dict
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)

    @property
    def text(self):
        return self.body.decode()


class Served:
    def __init__(self, core, server, url, client):
        self.server = server
        self.core, self.url, self.port, self.client = core, url, URL(url).port, client

    async def request(self, method, path, headers=None, **options):
        """The path goes out exactly as written, and redirects are not followed."""
        url = URL(self.url + path, encoded=True)
        async with self.client.request(
            method, url, headers=headers, allow_redirects=False, **options
        ) as response:
            return Answer(response.status, response.headers, await response.read())

    async def get(self, path, headers=None, **options):
        return await self.request("GET", path, headers, **options)

    async def upload(self, data, headers=None, query=""):
        return await self.request("POST", f"/upload{query}", headers, data=data)

    async def add(self, source, **options):
        return str((await self.core.importer.add(source, **options)).cid)

    async def load(self, car):
        imported = await self.core.car_importer.run(car.read_bytes())
        return str([*imported.roots, *imported.incomplete][0])

    async def put_block(self, data, codec):
        cid = Cid.of(data, codec)
        await self.core.store.cache([Block(cid, data)])
        return cid

    @asynccontextmanager
    async def connect(self, request=b""):
        """A bare connection, for what no HTTP client would send."""
        reader, writer = await asyncio.open_connection("127.0.0.1", self.port)
        writer.write(request)
        try:
            yield reader, writer
        finally:
            writer.transport.abort()

    async def exchange(self, request):
        async with self.connect(request) as (reader, _):
            return await read_answer(reader)


async def read_answer(reader):
    status, *lines = (await reader.readuntil(b"\r\n\r\n")).decode().strip().split("\r\n")
    headers = dict(line.split(": ", 1) for line in lines)
    body = await reader.readexactly(int(headers.get("Content-Length", 0)))
    return Answer(int(status.split()[1]), headers, body)


@pytest.fixture
async def serve(make_core):
    """`await serve(**options)` takes what `make_core` takes, or the `core` of a node that runs."""
    async with AsyncExitStack() as stack:

        async def start(core=None, **options):
            core = core or await make_core(http="127.0.0.1:0", **options)
            gateway = Gateway(Runner(core, None), TOKEN)
            url = await gateway.start()
            stack.push_async_callback(gateway.close)
            client = aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0))
            return Served(core, gateway, url, await stack.enter_async_context(client))

        yield start


@pytest.fixture
async def gateway(serve):
    return await serve()
