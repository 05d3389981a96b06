import asyncio

import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519

from shoal._ipns.keychain import Keychain
from shoal._runtime import Environment
from shoal._store.memory import MemoryState
from shoal.errors import CorruptData, InvalidInput, NotFound
from shoal_protocol.wire import PrivateKey
from tests.support.command import shoal, shoal_json

IDENTITY = PrivateKey(bytes(32))


@pytest.fixture
def state():
    return MemoryState()


@pytest.fixture
def keys(state):
    return Keychain(IDENTITY, state, Environment())


def pem(key):
    form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    return key.private_bytes(*form, serialization.NoEncryption())


async def test_keys_are_made_renamed_and_removed_for_good(keys, state):
    site, blog, _ = await asyncio.gather(*map(keys.generate, ["site", "blog", "old"]))
    await keys.rename("blog", "diary")
    await keys.remove("old")
    listed = await Keychain(IDENTITY, state, Environment()).list()
    assert list(listed.items()) == [("self", IDENTITY.peer_id), ("diary", blog), ("site", site)]
    assert (await keys.get(site.to_base36())).peer_id == site


async def test_no_key_is_ever_overwritten(keys):
    await keys.generate("a"), await keys.generate("b")
    before = await keys.list()
    for attempt in (
        keys.generate("a"),
        keys.generate("self"),
        keys.import_key("a", IDENTITY.encode()),
        keys.rename("a", "b"),
        keys.rename("self", "c"),
        keys.remove("self"),
        keys.generate("../a"),
        keys.generate(""),
    ):
        with pytest.raises(InvalidInput):
            await attempt
    with pytest.raises(NotFound, match="no key named 'c'"):
        await keys.remove("c")
    assert await keys.list() == before


async def test_a_pem_key_is_imported_even_when_saved_on_windows(keys):
    text = pem(ed25519.Ed25519PrivateKey.from_private_bytes(IDENTITY.seed)).decode()
    saved = text.replace("\n", "\r\n").encode("utf-16")
    assert await keys.import_key("copy", saved) == IDENTITY.peer_id


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "neither"),
        (IDENTITY.encode()[:-1] + b"\0", "damaged"),
        (IDENTITY.public.encoded, "not an Ed25519 private key"),
        (pem(ec.derive_private_key(1, ec.SECP256R1())), "not an Ed25519 private key"),
    ],
    ids=["empty", "damaged", "public", "ecdsa"],
)
async def test_an_unusable_key_is_refused_with_the_cause(keys, data, cause):
    with pytest.raises(InvalidInput, match=cause):
        await keys.import_key("bad", data)


async def test_a_damaged_key_file_is_reported_and_left_alone(keys, state):
    await keys.generate("site")
    damaged = (await state.load("keys"))[:-1]
    await state.save("keys", damaged)
    with pytest.raises(CorruptData, match="backup"):
        await keys.generate("other")
    assert await state.load("keys") == damaged


def test_a_key_is_exported_by_its_ipns_name_too(tmp_path):
    name = shoal(tmp_path / "repo", "key", "gen", "blog").out
    exported = shoal_json(tmp_path / "repo", "key", "export", name, "-o", tmp_path / "key")
    assert exported["name"] == name


def test_key_import_says_that_it_takes_only_ed25519(tmp_path):
    key = pem(ec.derive_private_key(1, ec.SECP256R1()))
    assert "Only Ed25519" in shoal(tmp_path, "key", "import", "--help").out
    assert "Only Ed25519" in shoal(tmp_path, "key", "import", "k", "-", input=key, code=2).err
