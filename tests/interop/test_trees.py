"""Whole trees, to and from Kubo and Helia."""

import asyncio
import random
import shutil
import subprocess
import sysconfig
from pathlib import Path

import pytest

from shoal._files.car import export_car
from shoal._files.importing.options import ImportOptions
from shoal._files.read import read
from shoal_protocol.wire import Multiaddr
from tests.support.helia import helia
from tests.support.importing import import_options
from tests.support.nodes import address
from tests.support.trees import ODD_NAMES, joined, read_tree, sharded, write_tree

STANDARD_LIBRARY = Path(sysconfig.get_path("stdlib"))
DATA = random.Random(0).randbytes(2_500_000)


def assert_same(original, copy):
    diff = subprocess.run(["diff", "-r", "--no-dereference", original, copy], capture_output=True)
    assert (diff.returncode, diff.stdout) == (0, b"")


@pytest.fixture
def library(tmp_path):
    """A copy that running Python cannot write to, less its tests and what pip installed."""
    leave_out = shutil.ignore_patterns("site-packages", "__pycache__", "test")
    return shutil.copytree(STANDARD_LIBRARY, tmp_path / "lib", symlinks=True, ignore=leave_out)


async def test_the_standard_library_goes_to_shoal_and_kubo(
    make_core, start_kubo, library, tmp_path
):
    source = await make_core(disk=True)
    cid = (await source.importer.add(library, ImportOptions(hidden=True))).cid
    await (await make_core(bootstrap=[source], disk=True)).downloader.get(
        cid, tmp_path / "by-shoal"
    )
    assert_same(library, tmp_path / "by-shoal")
    kubo = await start_kubo()
    await asyncio.to_thread(kubo.run, "swarm", "connect", address(source))
    # Kubo's `get` alone asks for one file every 20 ms, whoever serves it.
    await asyncio.to_thread(kubo.run, "pin", "add", cid)
    await asyncio.to_thread(kubo.run, "get", cid, "-o", tmp_path / "by-kubo")
    assert_same(library, tmp_path / "by-kubo")


async def test_the_standard_library_comes_from_kubo(make_core, start_kubo, library, tmp_path):
    kubo = await start_kubo()
    cid = await asyncio.to_thread(kubo.add, library, "--hidden")
    await (await make_core(disk=True)).downloader.get(
        cid, tmp_path / "out", peers=[Multiaddr.parse(kubo.addr)]
    )
    assert_same(library, tmp_path / "out")


@pytest.mark.parametrize(
    "flags",
    [
        ["--trickle", "--chunker=size-2048"],
        ["--trickle", "--raw-leaves", "--chunker=rabin"],
        ["--inline", "--hash=blake2b-256", "--max-hamt-fanout=8", "--max-directory-links=4"],
    ],
)
async def test_kubos_other_layouts_come_by_car_and_go_back(make_core, make_kubo, tmp_path, flags):
    tree = {"big": DATA, "empty": b"", "link": "big", "sub": {str(n): b"%d" % n for n in range(99)}}
    kubo, core = make_kubo(start=False), await make_core()
    cid = kubo.add(write_tree(tmp_path / "source", tree), *flags)
    [root] = (await core.car_importer.run(kubo.run("dag", "export", cid))).roots
    await core.downloader.get(root, tmp_path / "out")
    assert read_tree(tmp_path / "out") == tree
    async with core.resolver.open(f"{root}/big") as (session, entry):
        assert await joined(read(session, entry, 999_999, 9999)) == DATA[999_999:1_009_998]
    async with core.resolver.open(root) as (session, entry):
        archive = await joined(export_car(session, entry))
    assert f"{cid}\tsuccess" in make_kubo(start=False).run("dag", "import", input=archive).decode()


async def test_helia_and_shoal_exchange_a_tree_both_ways(make_core, tmp_path):
    def tree(seed):
        named = {name: seed + name.encode() for name in ODD_NAMES[:-1]}
        return {"big": seed + DATA, "empty": b"", "void": {}, "sub": {"named": named}}

    ours, theirs = tree(b"shoal") | {"wide": sharded()}, tree(b"helia") | {"wide": sharded(1300)}
    core = await make_core()
    options = import_options(core.settings, profile="unixfs-v1-2025")
    added = await core.importer.add(write_tree(tmp_path / "ours", ours), options)
    async with helia() as peer:
        await peer.connect(address(core))
        await peer.get(added.cid, tmp_path / "by-helia")
        assert read_tree(tmp_path / "by-helia") == ours
        cid = await peer.add(write_tree(tmp_path / "theirs", theirs))
        fresh = await make_core()
        await fresh.downloader.get(cid, tmp_path / "by-shoal", peers=[Multiaddr.parse(peer.addr)])
        assert read_tree(tmp_path / "by-shoal") == theirs
