"""One request to pin content, and its row in the table."""

import json
from dataclasses import dataclass
from typing import Literal, NamedTuple

from shoal._store.wrapper_pins import request_pin_of
from shoal_protocol import FormatError
from shoal_protocol.formats import Cid

ID_BYTES = 16

RequestStatus = Literal["queued", "pinning", "pinned", "failed"]


class RequestedPin(NamedTuple):
    """What the client sent: the specification's Pin object."""

    cid: str
    """In the client's own spelling, which it may compare with."""
    name: str = ""
    origins: tuple[str, ...] = ()
    meta: str = "{}"
    """As JSON text, since a dict of many short strings would take ten times the memory."""


@dataclass(frozen=True, slots=True)
class PinRequest:
    id: bytes
    root: Cid
    pin: RequestedPin
    created_ms: int
    """Since 1970. No two requests share it, because clients page by it."""
    status: RequestStatus = "queued"
    """Never "pinning", which is not recorded."""
    failure: str = ""
    dag_size: int | None = None
    replaced: tuple[Cid, ...] = ()
    """The wrappers of the requests that this one replaced. They stay pinned until it is."""

    @property
    def wrapper(self) -> Cid:
        return request_pin_of(self.root, self.id)

    @property
    def size(self) -> int:
        """Of what the client sent."""
        cid, name, origins, meta = self.pin
        return sum(map(len, (cid, name, meta, *origins)))

    def encode(self) -> bytes:
        fields = {
            **self.pin._asdict(),
            "created_ms": self.created_ms,
            "status": self.status,
            "failure": self.failure,
            "dag_size": self.dag_size,
            "replaced": [str(wrapper) for wrapper in self.replaced],
        }
        return json.dumps(fields).encode()

    @classmethod
    def decode(cls, key: bytes, row: bytes) -> "PinRequest":
        """Raises FormatError."""
        try:
            match json.loads(row):
                case {
                    "cid": str(cid),
                    "name": str(name),
                    "origins": list(origins),
                    "meta": str(meta),
                    "created_ms": int(created_ms),
                    "status": "queued" | "pinned" | "failed" as status,
                    "failure": str(failure),
                    "dag_size": int() | None as dag_size,
                    "replaced": list(replaced),
                } if len(key) == ID_BYTES and isinstance(json.loads(meta), dict):
                    pin = RequestedPin(cid, name, tuple(map(str, origins)), meta)
                    wrappers = tuple(Cid.parse(str(text)) for text in replaced)
                    root = Cid.parse(cid)
                    return cls(key, root, pin, created_ms, status, failure, dag_size, wrappers)
        except ValueError as error:
            raise FormatError(f"a row is not a request: {error}") from None
        raise FormatError("a row lacks a field of a request")
