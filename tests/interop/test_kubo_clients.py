"""Libraries that were written for Kubo, unchanged."""

import random
from urllib.parse import urlsplit

import aioipfs
import pytest

from shoal_simnet._content import digest_of_path
from shoal_simnet._real.process import started
from shoal_simnet._real.shoal import ShoalProcess
from tests.support.helia import rpc_client


@pytest.fixture
def tree(tmp_path):
    root = tmp_path / "tree"
    (root / "deep/er").mkdir(parents=True)
    (root / "deep/er/large.bin").write_bytes(random.Random(1).randbytes(3_000_000))
    (root / "deep/empty").write_bytes(b"")
    (root / "é and space.txt").write_text("hello\n")
    for index in range(50):
        (root / "deep" / f"{index}.txt").write_text(str(index))
    return root


@pytest.fixture
def shoal(tmp_path):
    with started(ShoalProcess(tmp_path / "shoal", flags=["--api=127.0.0.1:0"])) as daemon:
        yield daemon


def pins_of(shoal):
    return [pin["cid"] for pin in shoal.json("pin", "ls")["pins"]]


async def test_kubo_rpc_client_adds_pins_and_reads_a_tree_as_with_kubo(
    tree, shoal, start_kubo, tmp_path
):
    seen = await rpc_client(shoal.api, tree, tmp_path / "from-shoal")
    assert digest_of_path(tmp_path / "from-shoal") == digest_of_path(tree)
    assert seen["pinned"] == [False, True] and pins_of(shoal) == [seen["root"]]
    assert seen == await rpc_client((await start_kubo()).api, tree, tmp_path / "from-kubo")


async def test_aioipfs_adds_pins_and_reads_a_tree(tree, shoal, make_kubo, tmp_path):
    """With a Kubo daemon its `add` hangs, since the answer begins during the upload."""
    root = make_kubo(start=False).add(tree)
    async with aioipfs.AsyncIPFS(host="127.0.0.1", port=urlsplit(shoal.api).port) as ipfs:
        added = [line async for line in ipfs.add(tree, recursive=True, pin=False)]
        assert (added[-1]["Name"], added[-1]["Hash"]) == ("tree", root)
        assert len(added) == 1 + len(list(tree.rglob("*"))) and pins_of(shoal) == []

        assert [line async for line in ipfs.pin.add(root)][-1] == {"Pins": [root]}
        assert list((await ipfs.pin.ls(pintype="recursive"))["Keys"]) == [root]
        shoal.run("gc")
        await ipfs.get(root, dstdir=tmp_path)
        assert digest_of_path(tmp_path / root) == digest_of_path(tree)
        assert await ipfs.cat(f"{root}/é and space.txt", offset=1, length=3) == b"ell"
        [listing] = (await ipfs.ls(root))["Objects"]
        assert [link["Name"] for link in listing["Links"]] == ["deep", "é and space.txt"]
        with pytest.raises(aioipfs.APIError) as failure:
            await ipfs.cat(root)
        assert failure.value.message == "this dag node is a directory"
