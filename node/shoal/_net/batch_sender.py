"""Sending batches of blocks on a framed channel.

    write --> SEALING --> SEALED --> written to the pipe, a fragment at a time

Workers pack, compress and seal several batches at once. The batches go out in the order in which
they were written, because a batch's position is its nonce.

Invariant: every batch that is given a number is sent whole, unless the channel ends first. A
caller that is cancelled only stops waiting.
"""

import asyncio
from collections.abc import Callable, Sequence
from functools import partial

from shoal._net.stream import StreamError
from shoal._net.transport import Pipe
from shoal._runtime import Workers
from shoal_protocol import Buffer
from shoal_protocol.bitswap import batch, compression
from shoal_protocol.formats import Block
from shoal_protocol.wire import frames
from shoal_protocol.wire.line_meter import LineMeter

INLINE_BYTES = 32 * 1024
"""Sealing this little takes less time than handing it to a worker."""
WRITE_AHEAD_BYTES = 256 * 1024
"""A write counts as done when this little of it is left, so that the caller's next one is ready
before the line runs empty."""


class _Outgoing:
    __slots__ = ("body", "size", "table", "written")

    def __init__(self, size: int) -> None:
        self.size = size
        """Of the part that is left to write, as it is before compression."""
        self.table: bytes | None = None
        """None once it has been written."""
        self.body: memoryview | None = None
        """What is left to write. None until it is sealed."""
        self.written: asyncio.Future[None] | None = None

    def report_written(self) -> None:
        if self.written and not self.written.done():
            self.written.set_result(None)


class BatchSender:
    def __init__(self, pipe: Pipe, framing: frames.Framing, workers: Workers) -> None:
        self.unsent_bytes = 0
        """Of the blocks that are queued, as they are before compression. It falls with each
        fragment, or the upload slots would take a slow line for a stuck one."""
        self.written_bytes = 0
        """Of all that has gone into the pipe, as it is on the wire."""
        self._pipe, self._framing, self._workers = pipe, framing, workers
        self._loop = asyncio.get_running_loop()
        self._meter = LineMeter()
        self._queue: list[_Outgoing] = []
        self._count = 0
        self._failure: str | None = None

    def compression_level(self, rtt: float | None, upload_limit: int | None) -> int:
        if not self._framing.compression:
            return 0
        return compression.level_for(self._meter.line_rate, rtt, upload_limit)

    def write(
        self, blocks: Sequence[Block], level: int, on_saved: Callable[[int], None]
    ) -> asyncio.Future[None]:
        """Queue at least one block. `on_saved` is told how many bytes compression has spared.

        The result is done once nearly all are in the pipe, or the channel has ended: see `check`.
        """
        self.check()
        for group in batch.groups(blocks):
            self._queue.append(outgoing := _Outgoing(sum([len(data) for _, data in group])))
            self.unsent_bytes += outgoing.size
            sealing = partial(_seal, self._framing.sending, self._count, group, level)
            self._count += 1
            if outgoing.size <= INLINE_BYTES and not level:
                outgoing.table, outgoing.body = sealing()
            else:
                job = self._workers.submit(sealing)
                job.add_done_callback(partial(self._sealed, outgoing, on_saved))
        written = outgoing.written = self._loop.create_future()
        self.flush()
        return written

    def check(self) -> None:
        if self._failure:
            raise StreamError(f"lost touch with the peer: {self._failure}")

    def flush(self) -> None:
        while self._pipe.writable and self._write_fragment():
            pass

    def on_drained(self) -> None:
        self._meter.on_drained(self._loop.time())

    def take_turn(self) -> None:
        """Write one fragment even if the pipe is full, so that streams cannot starve blocks."""
        self._write_fragment()
        self.flush()

    def fail(self, reason: str) -> None:
        self._failure = self._failure or reason
        while self._queue:
            self._finish_first()

    def _sealed(
        self,
        outgoing: _Outgoing,
        on_saved: Callable[[int], None],
        job: asyncio.Future[tuple[bytes, memoryview]],
    ) -> None:
        if error := job.exception():
            self._pipe.close()  # No later batch could be opened without this one.
            raise error
        outgoing.table, outgoing.body = job.result()
        if (saved := outgoing.size - len(outgoing.body)) > 0:
            on_saved(saved)
        self.flush()

    def _write_fragment(self) -> bool:
        """Write as much of the sealed batches as the meter allows at once. False if none is."""
        keys, limit = self._framing.sending, self._meter.fragment_bytes
        parts: list[Buffer] = []
        room = limit
        while room > 0 and self._queue and (body := self._queue[0].body) is not None:
            first = self._queue[0]
            if parts and len(body) > room:
                break
            if first.table is not None:
                parts += frames.batch_frame(keys, first.table, len(body))
                room, first.table = room - len(first.table), None
            fragment, first.body = body[:limit], body[limit:]
            if fragment:
                parts += frames.body_frame(keys, fragment)
                room -= len(fragment)
                share = first.size * len(fragment) // len(body)
                first.size -= share
                self.unsent_bytes -= share
            if len(first.body) <= WRITE_AHEAD_BYTES:
                first.report_written()
            if not first.body:
                self._finish_first()
        if not parts:
            return False
        self._pipe.write(parts)
        self.written_bytes += limit - room
        cut = bool(self._queue) and self._queue[0].body is not None
        self._meter.on_write(limit - room, self._loop.time(), cut=cut, full=not self._pipe.writable)
        if self._meter.fragment_bytes != limit:
            self._pipe.limit_queue(self._meter.fragment_bytes)
        return True

    def _finish_first(self) -> None:
        finished = self._queue.pop(0)
        self.unsent_bytes -= finished.size
        finished.report_written()


def _seal(
    keys: frames.FrameKeys, number: int, blocks: Sequence[Block], level: int
) -> tuple[bytes, memoryview]:
    table, body = batch.pack(blocks, level)
    return table, memoryview(keys.seal_body(number, body))
