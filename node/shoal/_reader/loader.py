"""Reads and hashes the next held blocks of a stream, on a thread of its own.

The kernel asks a mount for a file in small pieces, and for little ahead. Without this, its copying
and the mount's hashing would take turns.
"""

import threading
from contextlib import suppress
from queue import Full, Queue

from shoal._reader.blocks import BlockSource
from shoal._reader.decoded import FileLinks

BLOCKS_AHEAD = 2
MAX_WAITING = 16


class BlockLoader:
    def __init__(self, blocks: BlockSource) -> None:
        self._blocks = blocks
        self._waiting = Queue[bytes](MAX_WAITING)
        threading.Thread(target=self._run, name="shoal-load", daemon=True).start()

    def load(self, links: FileLinks, first: int) -> None:
        with suppress(Full):
            for position in range(first, min(len(links), first + BLOCKS_AHEAD)):
                self._waiting.put_nowait(links[position].cid.multihash)

    def _run(self) -> None:
        while True:
            self._blocks.held(self._waiting.get(), keep=True)
