"""Values under keys such as /ipns/NAME, and their validators. Times are seconds since 1970."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

from shoal_protocol import FormatError
from shoal_protocol.wire import PeerId

LIFETIME_SECONDS = 48 * 3600
MAX_KEY_BYTES = 128
MAX_VALUE_BYTES = 10 * 1024
MAX_VALUES = 16_384
MAX_STORED_BYTES = 16 * 1024 * 1024
RESERVED_BYTES = 1024 * 1024
"""New keys may not use this part of MAX_STORED_BYTES, so stored values can still be updated."""
MAX_PER_PEER = 256


class Validator(Protocol):
    """Checks and ranks the values of one namespace."""

    def validate(self, key: bytes, value: bytes) -> None:
        """Raises FormatError if the value is forged, malformed or expired."""

    def best(self, key: bytes, values: Sequence[bytes]) -> bytes:
        """The best of these values, which are all valid. The first wins a tie."""


class Validators(dict[bytes, Validator]):
    """The validator of each namespace. The namespace of /ipns/NAME is "ipns"."""

    def validate(self, key: bytes, value: bytes) -> None:
        if len(key) > MAX_KEY_BYTES or len(value) > MAX_VALUE_BYTES:
            raise FormatError(
                f"a record has a key of at most {MAX_KEY_BYTES} bytes "
                f"and a value of at most {MAX_VALUE_BYTES}"
            )
        self._of(key).validate(key, value)

    def accepts(self, key: bytes, value: bytes) -> bool:
        try:
            self.validate(key, value)
        except FormatError:
            return False
        return True

    def best(self, key: bytes, values: Sequence[bytes]) -> bytes:
        return self._of(key).best(key, values)

    def _of(self, key: bytes) -> Validator:
        words = key.split(b"/", 2)
        if len(words) < 3 or words[0] or words[1] not in self:
            raise FormatError(f"the record key {key[:20]!r} is in no known namespace")
        return self[words[1]]


class Value(NamedTuple):
    key: bytes
    data: bytes
    sender: PeerId
    expiry: float


class ValueStore:
    def __init__(self, validators: Validators) -> None:
        self._validators = validators
        self._values: dict[bytes, Value] = {}
        self._by_sender: Counter[PeerId] = Counter()
        self._bytes = 0

    def put(self, key: bytes, data: bytes, sender: PeerId, now: float) -> bool:
        """False if a better value is held, or there is no room. Raises FormatError."""
        self._validators.validate(key, data)
        held = self.get(key, now)
        if held is not None and self._validators.best(key, [data, held]) != data:
            return False
        return self.restore(Value(key, data, sender, now + LIFETIME_SECONDS))

    def restore(self, value: Value) -> bool:
        """Store a value without validating it; `get` does that. False if there is no room."""
        if old := self._values.get(value.key):
            # The value still counts against its first sender, so MAX_PER_PEER blocks no update.
            value = value._replace(sender=old.sender)
        elif len(self._values) >= MAX_VALUES or self._by_sender[value.sender] >= MAX_PER_PEER:
            return False
        room = MAX_STORED_BYTES + len(old.data) if old else MAX_STORED_BYTES - RESERVED_BYTES
        if self._bytes + len(value.data) > room:
            return False
        if old:
            self._remove(old)
        self._values[value.key] = value
        self._by_sender[value.sender] += 1
        self._bytes += len(value.data)
        return True

    def get(self, key: bytes, now: float) -> bytes | None:
        value = self._values.get(key)
        if value is None:
            return None
        if value.expiry <= now or not self._validators.accepts(key, value.data):
            self._remove(value)
            return None
        return value.data

    def expire(self, now: float) -> None:
        for value in [value for value in self if value.expiry <= now]:
            self._remove(value)

    def __iter__(self) -> Iterator[Value]:
        return iter(self._values.values())

    def __len__(self) -> int:
        return len(self._values)

    def _remove(self, value: Value) -> None:
        del self._values[value.key]
        self._bytes -= len(value.data)
        self._by_sender[value.sender] -= 1
        if not self._by_sender[value.sender]:
            del self._by_sender[value.sender]
