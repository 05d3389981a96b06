"""multistream-select: how the two ends of a connection or stream agree on a protocol.

Either end may send its lines and the first payload together, so whatever follows the
agreement is kept in `rest`.
"""

from collections.abc import Container

from shoal_protocol import Buffer, FormatError, ProtocolError, varint

MAX_LINE_BYTES = 1024
MAX_PROPOSALS = 16


def _line(text: str) -> bytes:
    return varint.prefixed(text.encode() + b"\n")


HEADER = _line("/multistream/1.0.0")
_REFUSAL = "na"


class NotMultistream(ProtocolError):
    """The first bytes are not the header: another protocol, or another swarm's cipher."""


class Negotiation:
    """One end of a negotiation. Send `opening` first, then whatever `feed` returns."""

    opening = HEADER

    def __init__(self) -> None:
        self.protocol: str | None = None
        self.header_received = False
        self.rest = b""

    def feed(self, data: Buffer) -> bytes:
        self.rest += data
        if not self.header_received:
            if not HEADER.startswith(self.rest[: len(HEADER)]):
                raise NotMultistream("it does not speak multistream-select")
            if len(self.rest) < len(HEADER):
                return b""
            self.header_received, self.rest = True, self.rest[len(HEADER) :]
        reply = b""
        while self.protocol is None and (line := self._next_line()) is not None:
            reply += self._answer(line)
        return reply

    def _next_line(self) -> str | None:
        try:
            size, start = varint.decode(self.rest)
        except varint.Truncated:
            return None
        except FormatError as error:
            raise ProtocolError(f"bad multistream line: {error}") from None
        if size > MAX_LINE_BYTES:
            raise ProtocolError(f"a multistream line of {size} bytes is too long")
        if len(self.rest) < start + size:
            return None
        line, self.rest = self.rest[start : start + size], self.rest[start + size :]
        if not line.endswith(b"\n"):
            raise ProtocolError("a multistream line lacks its newline")
        return line[:-1].decode(errors="replace")

    def _answer(self, line: str) -> bytes:
        raise NotImplementedError


class Proposal(Negotiation):
    """The dialer's part, for the one protocol that it wants."""

    def __init__(self, protocol: str) -> None:
        super().__init__()
        self.opening = HEADER + _line(protocol)
        self._proposed = protocol

    def _answer(self, line: str) -> bytes:
        if line != self._proposed:
            raise ProtocolError(f"it does not speak {self._proposed}")
        self.protocol = line
        return b""


class Selection(Negotiation):
    """The listener's part."""

    def __init__(self, supported: Container[str]) -> None:
        super().__init__()
        self._supported = supported
        self._refused = 0

    def _answer(self, line: str) -> bytes:
        if line in self._supported:
            self.protocol = line
            return _line(line)
        self._refused += 1
        if self._refused > MAX_PROPOSALS:
            raise ProtocolError("it proposed too many protocols that we do not speak")
        return _line(_REFUSAL)
