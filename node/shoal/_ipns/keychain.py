"""The keys that sign IPNS records, each under a name of the user's choosing."""

import re

from shoal._defaults import SELF
from shoal._runtime import Environment
from shoal._store.interface import State
from shoal._store.state_document import StateDocument
from shoal.errors import InvalidInput, NotFound
from shoal_protocol import FormatError
from shoal_protocol.text import decode_text
from shoal_protocol.wire import SEED_BYTES, PeerId, PrivateKey

_NAME = re.compile(r"\w[\w.-]{0,63}")


class Keychain:
    """Stores the keys. Every change is durable by the time its method returns."""

    def __init__(self, identity: PrivateKey, state: State, env: Environment) -> None:
        self._identity = identity
        self._env = env
        self._document = StateDocument(state, "keys")

    async def list(self) -> dict[str, PeerId]:
        return {name: key.peer_id for name, key in (await self.all()).items()}

    async def all(self) -> dict[str, PrivateKey]:
        return {SELF: self._identity, **await self._load()}

    async def get(self, name: str) -> PrivateKey:
        """Find a key by its name in the keychain, or by the IPNS name that it signs for."""
        keys = await self.all()
        return keys[_find_name(keys, name)]

    async def generate(self, name: str) -> PeerId:
        return await self._add(name, PrivateKey(self._env.secret(SEED_BYTES)))

    async def import_key(self, name: str, data: bytes) -> PeerId:
        """Import a key in either format that `ipfs key export` writes."""
        try:
            key = _decode(data)
        except FormatError as error:
            raise InvalidInput(
                f"cannot import the key: {error}. Only Ed25519 keys can be imported, not RSA, "
                "ECDSA or secp256k1. Give one as `shoal key export` or `ipfs key export` writes it"
            ) from None
        return await self._add(name, key)

    async def export(self, name: str) -> bytes:
        return (await self.get(name)).encode()

    async def rename(self, old: str, new: str) -> PeerId:
        async with self._document.lock:
            keys = await self._load()
            _check_new_name(keys, new)
            keys[new] = _pop(keys, old)
            await self._save(keys)
        return keys[new].peer_id

    async def remove(self, name: str) -> PeerId:
        async with self._document.lock:
            keys = await self._load()
            key = _pop(keys, name)
            await self._save(keys)
        return key.peer_id

    async def _add(self, name: str, key: PrivateKey) -> PeerId:
        async with self._document.lock:
            keys = await self._load()
            _check_new_name(keys, name)
            await self._save({**keys, name: key})
        return key.peer_id

    async def _load(self) -> dict[str, PrivateKey]:
        return await self._document.load(
            lambda rows: {name: PrivateKey.decode(key) for name, key in rows}
        )

    async def _save(self, keys: dict[str, PrivateKey]) -> None:
        await self._document.save([(name, keys[name].encode()) for name in sorted(keys)])


def _find_name(keys: dict[str, PrivateKey], wanted: str) -> str:
    if wanted in keys:
        return wanted
    for name, key in keys.items():
        if wanted in (key.peer_id.to_base36(), str(key.peer_id)):
            return name
    raise NotFound(f"there is no key named {wanted[:100]!r}; `shoal key` lists and makes keys")


def _pop(keys: dict[str, PrivateKey], name: str) -> PrivateKey:
    if name == SELF:
        raise InvalidInput(f"{SELF!r} is the node's identity, and cannot be renamed or removed")
    return keys.pop(_find_name(keys, name))


def _check_new_name(keys: dict[str, PrivateKey], name: str) -> None:
    if not _NAME.fullmatch(name):
        raise InvalidInput(
            f"{name[:100]!r} cannot name a key: use up to 64 letters, digits, dots and dashes, "
            "starting with a letter or digit"
        )
    if name == SELF or name in keys:
        raise InvalidInput(f"a key named {name!r} exists already; choose another name")


def _decode(data: bytes) -> PrivateKey:
    if data.startswith(b"\x08"):  # libp2p's protobuf encoding starts with this field tag.
        return PrivateKey.decode(data)

    from cryptography.exceptions import UnsupportedAlgorithm
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
    from cryptography.hazmat.primitives.serialization import load_pem_private_key

    try:
        key = load_pem_private_key(decode_text(data).encode(), password=None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise FormatError("it is neither libp2p's encoding nor unencrypted PEM") from None
    if not isinstance(key, Ed25519PrivateKey):
        raise FormatError("not an Ed25519 private key")
    return PrivateKey(key.private_bytes_raw())
