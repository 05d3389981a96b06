"""Shoal and Kubo give the same tree the same CID."""

import asyncio
import os
import random

import pytest

from shoal_protocol.formats.profile import DEFAULT, PROFILES
from shoal_protocol.formats.unixfs import DataType
from tests.support.importing import import_options
from tests.support.trees import ODD_NAMES, random_tree, write_tree

SHARD_ABOVE = 262_144


@pytest.fixture(params=[*PROFILES, None])
def profile(request):
    return request.param


@pytest.fixture
async def core(make_core):
    return await make_core()


@pytest.fixture
def agreed(core, make_kubo, profile):
    """Gives a path's CID, once Kubo has given the same."""
    kubo = make_kubo(start=False, profiles=[profile or "unixfs-v1-2025"])

    async def agreed(path, *flags, **options):
        parsed = import_options(core.settings, profile=profile, **options)
        hashing = [] if profile or "hash" in options else ["--hash=blake3"]
        # Storing is slow, but Kubo's --only-hash fails on a tree with modes.
        storing = [] if "preserve" in options else ["--only-hash"]
        theirs = await asyncio.to_thread(kubo.add, path, *storing, *hashing, *flags)
        ours = (await core.importer.add(path, parsed)).cid
        assert str(ours) == theirs, path
        return ours

    return agreed


@pytest.mark.parametrize("seed", range(3))
async def test_random_trees_around_the_chunk_boundary(agreed, profile, tmp_path, seed):
    rng, chunk = random.Random(seed), PROFILES.get(profile, DEFAULT).chunker.size
    edges = [0, 1, chunk - 1, chunk, chunk + 1, 2 * chunk]
    sizes = edges + [rng.randrange(5000) for _ in range(30)]
    tree = {f"tree{n}": random_tree(rng, sizes, [*ODD_NAMES, ".hidden"]) for n in range(8)}
    source = write_tree(tmp_path / "tree", tree | {str(n): rng.randbytes(n) for n in edges})
    await agreed(source)
    await agreed(source, "--hidden", hidden=True)


async def test_files_around_the_link_boundaries(agreed, profile, tmp_path):
    rng, links = random.Random(0), PROFILES.get(profile, DEFAULT).max_links
    for width, depths in [(links, [1]), (2, [1, 2, 3, 4]), (3, [1, 2, 3])]:
        sizes = [1024 * width**depth + extra for depth in depths for extra in (-1024, 0, 1, 1025)]
        source = write_tree(tmp_path / str(width), {str(n): rng.randbytes(n) for n in sizes})
        flags = [] if width == links else [f"--max-file-links={width}"]
        options = {"max_links": width} if flags else {}
        await agreed(source, "--chunker=size-1024", *flags, chunker="size-1024", **options)


async def test_directories_around_the_shard_boundary(core, agreed, profile, tmp_path):
    # What an entry of a 200-byte name and a 1-byte file counts for, and an empty directory.
    entry, empty = (200 + 34, 0) if profile == "unixfs-v0-2015" else (200 + 46, 4)
    count, spare = divmod(SHARD_ABOVE - empty, entry)
    for extra, kind in [(0, DataType.DIRECTORY), (1, DataType.SHARD)]:
        widths = [200 + (index < spare + extra) for index in range(count)]
        tree = {str(index).zfill(width): b"x" for index, width in enumerate(widths)}
        cid = await agreed(write_tree(tmp_path / kind.name, tree))
        async with core.resolver.open(cid) as (_, found):
            assert found.node.kind is kind


async def test_modes_times_and_other_hashes(agreed, tmp_path):
    tree = {"run": b"#!", "sub": {"big": bytes(1_100_000), "empty": b""}, "link": "run"}
    source = write_tree(tmp_path / "tree", tree)
    (source / "run").chmod(0o755)
    os.utime(source / "sub", (1_000_000_000, 1_000_000_000))
    await agreed(source, "--preserve-mode", "--preserve-mtime", "--raw-leaves=false", preserve=True)
    await agreed(source, "--hash=sha2-512", "--cid-version=1", hash="sha2-512")
