"""Targets for what clients send to Kubo's RPC API."""

from contextlib import suppress
from types import SimpleNamespace

from shoal._http.kubo.commands import ENDPOINTS, add
from shoal._http.kubo.request import RpcRequest
from shoal._settings import Settings
from shoal.errors import ShoalError
from shoal_protocol import FormatError
from shoal_protocol.formats import codecs
from shoal_protocol.formats.builder import DagBuilder, FileBuilder
from tests.fuzz.target import target, text_target

RUNNER = SimpleNamespace(core=SimpleNamespace(settings=Settings()))


@text_target(
    "hash=sha3-224&chunker=size-9&max-file-links=0x3&cid-base=k&timeout=1.5h2µs#file",
    "preserve-mode&preserve-mtime=T&mtime-nsecs=0#file?mode=020000000755&mtime=-5&mtime-nsecs=7",
    "mode=0644&mtime=1700000000&raw-leaves=false&cid-version=1#a%2F..%2F%zz+b",
    error=ShoalError,
)
def rpc_add_options(text):
    query, _, part = text.partition("#")
    http = SimpleNamespace(raw_path=f"/api/v0/add?{query}", content_type="")
    request = RpcRequest(RUNNER, http, ENDPOINTS["add"], 1)
    rule = add._MetadataRule.of(request)
    dag = DagBuilder(add._profile(request, rule.stores_any))
    request.spell(FileBuilder(dag).finish(b"some content", rule.apply(part)).cid)
    assert not {b"", b".", b".."} & set(add._path(part))


@target(
    b'{"Links":[{"Hash":{"/":"bafkqaaa"},"Name":"\\u00e9","Tsize":1}],'
    b'"Data":{"/":{"bytes":"CAE"}}}',
    b'[1,2.5,null,"a"]',
    b"\xa1aa\x81\xf5",
)
def rpc_documents(data):
    for given in codecs.READABLE:
        for stored in codecs.WRITABLE:
            with suppress(FormatError):
                codecs.encode(stored, codecs.decode(given, data))
