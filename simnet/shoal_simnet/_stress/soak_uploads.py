"""The soak's ordinary users, who upload, download, unpin and collect garbage.

No copies are wanted of their uploads, so only the uploader's own pin keeps each one.
"""

import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from shoal._settings import MIB
from shoal_simnet._content import digest_of_chunks, random_chunks
from shoal_simnet._real import ClusterError
from shoal_simnet._stress.soak_run import SoakNode, SoakRun, SoakTarget

LARGEST_UPLOAD_BYTES = 16 * MIB
PINS_PER_NODE = 8
STALL_SECONDS = 10
FINAL_STALL_SECONDS = 60


class SoakUpload(NamedTuple):
    cid: str
    digest: str


class UploadLoad:
    def __init__(self, run: SoakRun) -> None:
        self._run, self._rng = run, run.rng
        self._uploads = {node: deque[SoakUpload]() for node in run.nodes}

    async def act_as_user(self) -> None:
        while await self._run.pause(self._rng.uniform(0, 0.4)):
            node = self._rng.choice(living := self._run.living())
            uploaders = [each for each in living if self._uploads[each]]
            if uploaders and self._rng.random() < 0.6:
                await self._download(node, self._rng.choice(uploaders))
            elif len(self._uploads[node]) < PINS_PER_NODE and self._rng.random() < 0.8:
                await self._upload(node)
            else:
                await self._unpin_and_gc(node)

    async def require_stored(self, node: SoakNode) -> None:
        """Check that every upload is still pinned, and complete according to the offline fsck."""
        pins = await self._run.command(node, "pin", "ls", "--json") or b""
        for upload in list(self._uploads[node]):
            if upload.cid.encode() not in pins:
                self._run.violate(SoakTarget.LOST_UPLOAD, node, f"{upload.cid} is no longer pinned")
        await self._run.command(node, "fsck", target=SoakTarget.LOST_UPLOAD)

    async def final_check(self) -> None:
        """With every node up, check each one's store, and fetch its neighbour's last upload."""
        nodes = self._run.nodes
        for node, neighbour in zip(nodes, nodes[1:] + nodes[:1], strict=True):
            await self.require_stored(node)
            if uploads := self._uploads[neighbour]:
                await self._read(node, uploads[-1], timeout=FINAL_STALL_SECONDS)

    async def _upload(self, node: SoakNode) -> None:
        size = int(LARGEST_UPLOAD_BYTES * self._rng.random() ** 3) + 16
        content = b"".join(random_chunks(size, self._rng.getrandbits(64)))
        if cid := await self._run.command(node, "add", "-", input=content):
            upload = SoakUpload(cid.decode().strip(), digest_of_chunks([content]))
            self._uploads[node].append(upload)
            self._run.counts.update(uploads=1, uploaded_bytes=size)

    async def _download(self, node: SoakNode, uploader: SoakNode) -> None:
        upload = self._rng.choice(self._uploads[uploader])
        began, shutdowns = time.monotonic(), uploader.shutdowns

        def excused(_: ClusterError) -> bool:
            gone = uploader.shutdowns > shutdowns or upload not in self._uploads[uploader]
            return gone or began < self._run.network_recovers_at

        await self._read(node, upload, excused)

    async def _unpin_and_gc(self, node: SoakNode) -> None:
        if len(self._uploads[node]) >= PINS_PER_NODE:
            await self._run.command(node, "pin", "rm", self._uploads[node].popleft().cid)
        if node.up and await self._run.command(node, "gc") is not None:
            self._run.counts["collections"] += 1

    async def _read(
        self,
        node: SoakNode,
        upload: SoakUpload,
        excused: Callable[[ClusterError], bool] = lambda _: False,
        timeout: int = STALL_SECONDS,
    ) -> None:
        words = ("cat", upload.cid, f"--timeout={timeout}")
        if (data := await self._run.command(node, *words, excused=excused)) is None:
            return
        self._run.counts.update(downloads=1, downloaded_bytes=len(data))
        if digest_of_chunks([data]) != upload.digest:
            detail = f"{upload.cid} differs from what was uploaded"
            self._run.violate(SoakTarget.WRONG_BYTES, node, detail)
