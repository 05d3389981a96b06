"""Encoding of the peers and records that a DHT keeps across a restart."""

from collections.abc import Iterable

from shoal_protocol import FormatError, schema
from shoal_protocol.dht import contact
from shoal_protocol.dht.contact import Contact
from shoal_protocol.dht.providers import ProviderStore
from shoal_protocol.dht.values import Value, ValueStore
from shoal_protocol.wire import PeerId

MAX_SAVED_PEERS = 128

_Peers = schema.define("SavedPeers", contacts=(1, schema.Repeated("bytes")))
_Provider = schema.define(
    "SavedProvider",
    contact=(1, "bytes"),
    keys=(2, schema.Repeated("bytes")),
    expiries=(3, schema.Repeated("double")),
)
_Value = schema.define(
    "SavedValue", key=(1, "bytes"), data=(2, "bytes"), sender=(3, "bytes"), expiry=(4, "double")
)
_Records = schema.define(
    "SavedRecords", providers=(1, schema.Repeated(_Provider)), values=(2, schema.Repeated(_Value))
)


def dump_peers(contacts: Iterable[Contact]) -> bytes:
    return schema.serialize(_Peers(contacts=[each.encoded for each in contacts][:MAX_SAVED_PEERS]))


def load_peers(data: bytes) -> list[Contact]:
    return contact.readable(schema.parse(_Peers, data).contacts, MAX_SAVED_PEERS)


def dump_records(providers: ProviderStore, values: ValueStore) -> bytes:
    saved = _Records()
    for each in providers:
        saved.providers.add(
            contact=each.contact.encoded,
            keys=list(each.expiries),
            expiries=list(each.expiries.values()),
        )
    for key, data, sender, expiry in values:
        saved.values.add(key=key, data=data, sender=sender[:], expiry=expiry)
    return schema.serialize(saved)


def load_records(data: bytes, providers: ProviderStore, values: ValueStore) -> None:
    saved = schema.parse(_Records, data)
    for each in saved.providers:
        if len(each.keys) != len(each.expiries):
            raise FormatError("a saved provider has not as many expiries as keys")
        provider = Contact.decode(each.contact)
        for key, expiry in zip(each.keys, each.expiries, strict=True):
            providers.add(key, provider, expiry)
    for each in saved.values:
        values.restore(Value(each.key, each.data, PeerId.from_bytes(each.sender), each.expiry))
