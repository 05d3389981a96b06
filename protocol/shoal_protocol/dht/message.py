"""The one message of libp2p Kademlia, which serves as request and as answer."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

from shoal_protocol import Buffer, FormatError, schema
from shoal_protocol.dht import contact
from shoal_protocol.dht.contact import Contact
from shoal_protocol.dht.keyspace import K
from shoal_protocol.dht.providers import MAX_PER_KEY

MAX_REQUEST_BYTES = 32 * 1024
MAX_ANSWER_BYTES = 1024 * 1024

_Record = schema.define("DhtRecord", key=(1, "bytes"), value=(2, "bytes"))
# On the wire an embedded message is bytes. Leaving peers as such lets `Contact` cache them.
_Message = schema.define(
    "Dht",
    type=(1, "int32"),
    key=(2, "bytes"),
    record=(3, _Record),
    closer=(8, schema.Repeated("bytes")),
    providers=(9, schema.Repeated("bytes")),
)


class MessageType(IntEnum):
    PUT_VALUE = 0
    GET_VALUE = 1
    ADD_PROVIDER = 2
    GET_PROVIDERS = 3
    FIND_NODE = 4
    PING = 5


class DhtMessage(NamedTuple):
    kind: MessageType
    key: bytes = b""
    value: bytes | None = None
    """The value of the record. The record's key is always the message's key."""
    closer: Sequence[Contact] = ()
    providers: Sequence[Contact] = ()

    def encode(self) -> bytes:
        return schema.serialize(
            _Message(
                type=self.kind or None,
                key=self.key[:] or None,
                record=None if self.value is None else _Record(key=self.key[:], value=self.value),
                closer=[peer.encoded for peer in self.closer],
                providers=[peer.encoded for peer in self.providers],
            )
        )

    @staticmethod
    def decode(data: Buffer) -> "DhtMessage":
        """Peers that are malformed, or beyond the limit on their number, are left out."""
        message = schema.parse(_Message, data)
        if not 0 <= message.type < len(MessageType):
            raise FormatError(f"DHT message type {message.type} is not known")
        key, value = message.key, None
        if message.HasField("record"):
            # rust-libp2p leaves the outer key empty. Kubo ignores it in an answer to GET_VALUE.
            if key and key != message.record.key and message.type != MessageType.GET_VALUE:
                raise FormatError("a DHT message carries the record of another key")
            key, value = message.record.key, message.record.value
        # An answer to FIND_NODE may name the peer sought ahead of its K nearest.
        closer = contact.readable(message.closer, K + 1)
        providers = contact.readable(message.providers, MAX_PER_KEY)
        return DhtMessage(MessageType(message.type), key, value, closer, providers)
