"""Unsigned LEB128 integers, as multiformats and protobuf use them."""

from shoal_protocol import Buffer, FormatError

MAX_BYTES = 10

_ONE_BYTE = [bytes([value]) for value in range(0x80)]


class Truncated(FormatError):
    """The input ends inside a varint. More input may complete it."""


def encode(value: int) -> bytes:
    if 0 <= value < 0x80:
        return _ONE_BYTE[value]
    if not 0 <= value < 1 << 64:
        raise FormatError(f"{value} does not fit an unsigned 64-bit varint")
    out = bytearray()
    while value >= 0x80:
        out.append(value & 0x7F | 0x80)
        value >>= 7
    out.append(value)
    return bytes(out)


def decode(data: Buffer | bytearray, offset: int = 0) -> tuple[int, int]:
    """Return the value at `offset` and the offset after it. Only the shortest form is valid."""
    try:
        byte = data[offset]
        if byte < 0x80:
            return byte, offset + 1
        value = byte & 0x7F
        for index in range(1, MAX_BYTES):
            byte = data[offset + index]
            value |= (byte & 0x7F) << (7 * index)
            if byte == 0:
                raise FormatError("a varint is padded with zeros")
            if byte < 0x80 and value < 1 << 64:
                return value, offset + index + 1
    except IndexError:
        raise Truncated("the data ends inside a varint") from None
    raise FormatError("a varint is longer than 64 bits")


def prefixed(data: bytes) -> bytes:
    """`data` with its length in front, as a varint."""
    return encode(len(data)) + data
