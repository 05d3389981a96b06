"""IPNS names, and their keys."""

from typing import TYPE_CHECKING, Never, TypedDict

from shoal._defaults import SELF, TIMEOUT_SECONDS
from shoal._operations.operation import Operation
from shoal._operations.types import Warned
from shoal._paths import to_text
from shoal.errors import InvalidInput
from shoal_protocol import Buffer

if TYPE_CHECKING:
    from shoal._operations.call import Call
    from shoal_protocol.wire import PeerId

MAX_KEY_FILE_BYTES = 64 * 1024


class ResolveResult(Warned):
    name: str
    value: str


class PublishResult(ResolveResult):
    sequence: int
    peers: int


class PublishName(Operation[PublishResult, Never], name="name/publish", network=True):
    target: str
    key: str = SELF
    lifetime: float | None = None
    ttl: float | None = None
    timeout: float = TIMEOUT_SECONDS

    async def run(self, call: "Call[Never]") -> PublishResult:
        given = {"lifetime": self.lifetime, "ttl": self.ttl, "timeout": self.timeout}
        times = {name: seconds for name, seconds in given.items() if seconds is not None}
        target = self.target
        if target.startswith("/name/"):  # Other IPFS programs know no such path.
            root, segments, _ = await call.core.resolver.locate(target, {"timeout": self.timeout})
            target = "/".join([f"/ipfs/{root}", *map(to_text, segments)])
        call.progress.waiting_for = "peers to take the record"
        name, value, sequence, peers = await call.core.names.publish(target, self.key, **times)
        if not peers:
            call.warnings.append(
                "no peer holds the record yet, so other nodes cannot resolve the name. "
                "It is saved, and a running node sends it once a peer appears."
            )
        return {"name": name, "value": value, "sequence": sequence, "peers": peers}


class ResolveName(Operation[ResolveResult, Never], name="name/resolve", network=True):
    name: str
    timeout: float = TIMEOUT_SECONDS

    async def run(self, call: "Call[Never]") -> ResolveResult:
        call.progress.waiting_for = "the name's record"
        path, _ = await call.core.names.lookup(
            self.name, self.timeout, fresh=True, warn=call.warnings.append
        )
        return {"name": self.name, "value": path}


class KeyInfo(TypedDict):
    key: str
    name: str
    """Its IPNS name."""


def _describe(key: str, owner: "PeerId") -> KeyInfo:
    return {"key": key, "name": owner.to_base36()}


class KeysResult(TypedDict):
    keys: list[KeyInfo]


class ListKeys(Operation[KeysResult, Never], name="key/list"):
    async def run(self, call: "Call[Never]") -> KeysResult:
        return {"keys": [_describe(*item) for item in (await call.core.names.keys.list()).items()]}


class GenerateKey(Operation[KeyInfo, Never], name="key/gen"):
    key: str

    async def run(self, call: "Call[Never]") -> KeyInfo:
        return _describe(self.key, await call.core.names.keys.generate(self.key))


class RemoveKey(Operation[KeyInfo, Never], name="key/rm"):
    key: str

    async def run(self, call: "Call[Never]") -> KeyInfo:
        return _describe(self.key, await call.core.names.keys.remove(self.key))


class RenameKey(Operation[KeyInfo, Never], name="key/rename"):
    old: str
    new: str

    async def run(self, call: "Call[Never]") -> KeyInfo:
        return _describe(self.new, await call.core.names.keys.rename(self.old, self.new))


class ExportKey(Operation[KeyInfo, Buffer], name="key/export"):
    key: str

    async def run(self, call: "Call[Buffer]") -> KeyInfo:
        keys = call.core.names.keys
        await call.emit(await keys.export(self.key))
        return _describe(self.key, (await keys.get(self.key)).peer_id)


class ImportKey(Operation[KeyInfo, Never], name="key/import"):
    key: str

    async def run(self, call: "Call[Never]") -> KeyInfo:
        data = b""
        async for piece in call.source:
            data += piece
            if len(data) > MAX_KEY_FILE_BYTES:
                raise InvalidInput(f"that is not a key: it has over {MAX_KEY_FILE_BYTES} bytes.")
        return _describe(self.key, await call.core.names.keys.import_key(self.key, data))
