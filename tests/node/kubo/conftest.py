import json
from contextlib import AsyncExitStack
from urllib.parse import quote_plus

import aiohttp
import pytest

from shoal._config.load import Config
from shoal._http.kubo.server import KuboApi
from shoal._operations.runner import Runner
from tests.support.gateway import Served

FORM = {"Content-Type": "multipart/form-data; boundary=cut"}


class Api(Served):
    """A node with its RPC API in this process."""

    async def post(self, command, *parts, headers=None):
        """Each part is bytes, or (filename, bytes) with perhaps further header lines."""
        body = self.form(*parts) + b"--cut--\r\n" if parts else None
        headers = (FORM if parts else {}) | (headers or {})
        return await self.request("POST", f"/api/v0/{command}", headers, data=body)

    async def lines(self, command, *parts):
        answer = await self.post(command, *parts)
        assert answer.status == 200, answer.text
        return [json.loads(line) for line in answer.body.splitlines()]

    async def error(self, command, *parts, status=500, headers=None):
        answer = await self.post(command, *parts, headers=headers)
        assert (answer.status, answer.json["Type"]) == (status, "error"), answer.text
        assert answer.json["Code"] == (status == 400)
        return answer.json["Message"]

    @staticmethod
    def form(*parts):
        body = b""
        for part in parts:
            name, data, *more = ("", part) if isinstance(part, bytes) else part
            disposition = f'Content-Disposition: form-data; filename="{quote_plus(name)}"'
            body += "\r\n".join(["--cut", disposition, *more, "", ""]).encode() + data + b"\r\n"
        return body


@pytest.fixture
async def serve_api(make_core, tmp_path):
    async with AsyncExitStack() as stack:

        async def start(**options):
            core = await make_core(**options)
            runner = Runner(core, Config(tmp_path, core.settings, {}, None))
            server = KuboApi(runner, "127.0.0.1:0")
            runner.api = await server.start()
            stack.push_async_callback(server.close)
            api = Api(core, server, runner.api, None)
            api.client = await stack.enter_async_context(aiohttp.ClientSession())
            api.token = (tmp_path / "api.token").read_text().strip()
            return api

        yield start


@pytest.fixture
async def api(serve_api):
    return await serve_api()
