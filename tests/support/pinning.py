"""A client of /pins, for a gateway in this process."""

import asyncio

from shoal._store.wrapper_pins import content_of
from shoal_protocol.formats import RAW, Cid
from tests.support.gateway import BEARER

NOWHERE = str(Cid.of(b"nobody has this"))


class PinClient:
    def __init__(self, served):
        self.served, self.core = served, served.core

    async def ask(self, method, path="", **options):
        return await self.served.request(method, f"/pins{path}", BEARER, **options)

    async def add(self, cid, replacing=None, **fields):
        path = f"/{replacing['requestid']}" if replacing else ""
        answer = await self.ask("POST", path, json={"cid": str(cid), **fields})
        assert answer.status == 202, answer.text
        return answer.json

    async def pinned(self, data, **fields):
        """A finished request for a block that the node had in its cache."""
        cid = await self.served.put_block(data, RAW)
        return await self.until(await self.add(cid, **fields), "pinned")

    async def remove(self, request):
        answer = await self.ask("DELETE", f"/{request['requestid']}")
        assert answer.status == 202, answer.text

    async def until(self, request, status):
        async with asyncio.timeout(60):
            while True:
                found = (await self.ask("GET", f"/{request['requestid']}")).json
                if found["status"] == status:
                    return found
                assert found["status"] in ("queued", "pinning"), found
                await asyncio.sleep(0.005)

    async def everything(self):
        answer = await self.ask("GET", "?status=queued,pinning,pinned,failed&limit=1000")
        return answer.json["results"]

    async def statuses(self):
        return {it["requestid"]: it["status"] for it in await self.everything()}

    async def kept(self):
        """The content of each pin in the store."""
        return [str(content_of(pin.cid)) for pin in await self.core.store.pins()]
