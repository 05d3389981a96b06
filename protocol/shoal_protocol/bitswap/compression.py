"""zstd for the body of a batch: when it pays, and how it is undone safely."""

import sys
from functools import cache
from types import ModuleType

from shoal_protocol import Buffer, ProtocolError

LEVELS = ((16e6, 5), (40e6, 3), (130e6, 1))
"""Below each rate, in bytes a second: the level at which one core still fills the line with text.
On a faster line than the last, which is a gigabit, nothing is compressed."""
DISTANT_SECONDS = 0.005
DISTANT_RATE = 25e6
"""Until a line has been measured, one whose round trip is DISTANT_SECONDS is taken to have this."""
WORTHWHILE = 0.97
"""Data that does not shrink to this part of its size is sent as it is."""
MIN_BYTES = 256
MAX_WINDOW_LOG = 21
SAMPLES = 8
SAMPLE_BYTES = 4096


def level_for(line_rate: float | None, rtt: float | None, upload_limit: int | None) -> int:
    """The zstd level, or 0 for no compression."""
    if line_rate is None:
        line_rate = DISTANT_RATE if rtt and rtt >= DISTANT_SECONDS else float("inf")
    rate = min(line_rate, upload_limit or line_rate)
    return next((level for below, level in LEVELS if rate < below), 0)


def compress(data: Buffer, level: int) -> bytes | None:
    """None if the data does not shrink. For most such data, a few samples show that."""
    if len(data) < MIN_BYTES:
        return None
    if len(data) > 4 * SAMPLES * SAMPLE_BYTES:
        view, step = memoryview(data), len(data) // SAMPLES
        samples = b"".join(view[n * step : n * step + SAMPLE_BYTES] for n in range(SAMPLES))
        if compress(samples, 1) is None:
            return None
    packed: bytes = _zstd().compress(data, level)
    return packed if len(packed) <= WORTHWHILE * len(data) else None


def expand(packed: Buffer, size: int) -> bytes:
    """Raises ProtocolError unless the result has exactly `size` bytes. It never makes many more."""
    zstd = _zstd()
    options = {zstd.DecompressionParameter.window_log_max: MAX_WINDOW_LOG}
    decompressor = zstd.ZstdDecompressor(options=options)
    try:
        data: bytes = decompressor.decompress(packed, max_length=size + 1)
    except zstd.ZstdError as error:
        raise ProtocolError(f"it sent a compressed batch that cannot be read: {error}") from None
    if len(data) > size:
        raise ProtocolError(f"it sent a batch that expands past the {size} bytes that it declared")
    if len(data) < size or not decompressor.eof or decompressor.unused_data:
        raise ProtocolError("it sent a compressed batch that is cut short, or has more after it")
    return data


@cache
def _zstd() -> ModuleType:
    """Imported on first use: a node on a fast line never needs it."""
    if sys.version_info >= (3, 14):
        from compression import zstd
    else:
        from backports import zstd
    return zstd
