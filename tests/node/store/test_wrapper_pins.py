"""Direct pins and the pins of requests: their form, and what each user of pins makes of them."""

import pytest

import shoal
from shoal._files.pinning import leased
from shoal._node import open_core
from shoal._operations.storage import Repair
from shoal._routing.provided_keys import ProvidedKeys
from shoal._settings import Settings
from shoal._store.wrapper_pins import (
    content_of,
    copy_pin_of,
    direct_pin_of,
    direct_root,
    request_pin_of,
    target_of,
)
from shoal.errors import InvalidInput
from shoal_protocol.formats import DAG_PB, RAW, Block, Cid, dagcbor, multihash
from shoal_protocol.formats.cid import DAG_CBOR, DAG_JSON
from tests.support import command

LEAF = Block(Cid.of(b"leaf"), b"leaf")
ROOT = Block(Cid.of(dagcbor.encode([LEAF.cid]), DAG_CBOR), dagcbor.encode([LEAF.cid]))
CID = str(ROOT.cid)
DIRECT = direct_pin_of(ROOT.cid)
FIRST, SECOND = (request_pin_of(ROOT.cid, bytes([number]) * 16) for number in (1, 2))


def inline(value):
    return Cid.of(dagcbor.encode(value), DAG_CBOR, multihash.IDENTITY)


async def make_repo(path, pins, blocks=(ROOT, LEAF)):
    async with open_core(path, Settings(), online=False) as core, leased(core.store) as lease:
        await lease.put(blocks)
        for cid, name in pins.items():
            await lease.pin(cid, name=name)


def test_the_wrapper_of_a_copy_is_as_released():
    link = b"\xd8\x2a\x58\x25\x00" + bytes(LEAF.cid)
    assert bytes(copy_pin_of(LEAF.cid)) == b"\x01\x71\x00\x35\xa1\x6ashoal/copy" + link


@pytest.mark.parametrize(
    "cid",
    [
        Cid.of(b"x", DAG_PB, multihash.SHA2_256, version=0),
        Cid.of(b"x", DAG_JSON, multihash.SHA2_512),
        Cid(1, 2**62, multihash.of(b"x", 0xB240, 64)),
        Cid.of(b"x", RAW, multihash.IDENTITY),
    ],
)
def test_a_wrapper_gives_back_the_very_cid(cid):
    direct, request = direct_pin_of(cid), request_pin_of(cid, bytes(16))
    assert direct_root(direct) == content_of(direct) == content_of(cid) == cid
    assert target_of(request) == ("request", cid, bytes(16))
    assert direct_root(request) is direct_root(cid) is None


def test_a_cid_that_does_not_fit_is_refused():
    with pytest.raises(InvalidInput, match="too long for a direct pin: it has 133 bytes"):
        direct_pin_of(Cid.of(bytes(128), RAW, multihash.IDENTITY))


@pytest.mark.parametrize(
    "value", [[LEAF.cid, RAW, 0], [LEAF.cid, RAW, 2], [LEAF.cid, -1, 1], [ROOT.cid, RAW, 1], 7]
)
def test_a_block_that_only_resembles_a_wrapper_is_ordinary_content(value):
    cid = inline({"shoal/direct": value})
    assert target_of(cid) == ("recursive", cid, b"")


async def test_each_kind_is_listed_and_removed_by_itself(tmp_path):
    await make_repo(tmp_path, {FIRST: "a", SECOND: "b", DIRECT: "", ROOT.cid: "mine"})
    rows = [line.split() for line in command.shoal(tmp_path, "pin", "ls").out.splitlines()]
    kinds = ["request", "request", "direct", "recursive"]
    assert [(row[0], row[3]) for row in rows] == [(CID, kind) for kind in kinds]
    async with shoal.Node(tmp_path, listen=[]) as node:
        for text, warning in [
            (str(SECOND), "now says failed|you have also pinned it"),
            (CID, "a request to the pinning service keeps them"),
            (str(FIRST), "now says failed|also has a direct pin"),
        ]:
            with pytest.warns(shoal.errors.ShoalWarning, match=warning):
                await node.unpin(text)
        assert [(pin.cid, pin.kind) for pin in await node.pins()] == [(CID, "direct")]
        await node.gc()
    async with open_core(tmp_path, Settings(), online=False) as core:
        assert await core.store.sizes([ROOT.cid, LEAF.cid]) == [len(ROOT.data), None]
    async with shoal.Node(tmp_path, listen=[]) as node:
        await node.unpin(CID)
        assert await node.pins() == []


@pytest.mark.parametrize("pinned", [DIRECT, FIRST])
async def test_the_content_is_reprovided(tmp_path, pinned):
    await make_repo(tmp_path, {pinned: ""})
    async with open_core(tmp_path, Settings(), online=False) as core:
        provided = ProvidedKeys(core.store, core.settings, core.env)
        await provided.load_pins()
    assert provided.tracked() == [ROOT.cid.multihash]


async def test_fsck_repairs_each_pin_and_fetches_no_more_than_it_keeps(tmp_path):
    await make_repo(tmp_path / "source", {ROOT.cid: ""})
    async with shoal.Node(tmp_path / "source", listen=[command.LOOPBACK]) as source:
        for name, pins, blocks in [("direct", [DIRECT], 1), ("request", [FIRST, SECOND], 2)]:
            await make_repo(repo := tmp_path / name, dict.fromkeys(pins, ""))
            for pack in (repo / "packs").iterdir():
                pack.unlink()
            async with shoal.Node(repo, listen=[]) as node:
                found = await node._call(Repair(peers=source.addrs))
                repaired = [(pin["cid"], pin["wrapper"]) for pin in found["repaired_pins"]]
                assert (found["ok"], repaired) == (True, [(CID, str(pin)) for pin in pins])
                again = await node._call(Repair())
                assert (again["ok"], again["blocks"]) == (True, blocks)
