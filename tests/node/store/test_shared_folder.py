"""A repo in a folder that also has the user's own files."""

import pytest

from shoal.errors import InvalidInput
from tests.support.storage import Dag, add, holds, lose_index
from tests.support.trees import read_tree, write_tree

MINE = b"the user's own words\n"
FILES = ["lock", "index.db", "index.db-wal", "index.db-journal", "pins.log", "ballast", "format"]
FILES += ["control.json", "identity.key", "swarm.peers", "swarm.relays", "packs", "state"]


@pytest.mark.parametrize(
    "tree",
    [
        *({name: MINE} for name in FILES),
        {"lock": b"1234\n"},
        {"lock": "notes"},
        {"ballast": "nowhere"},
        {"format": {}},
        {"packs": {"20240101.pack": MINE}},
        {"state": {"peers": MINE}},
        {"packs": {"20240101.pack": MINE}, "pins.log": MINE},
    ],
    ids=str,
)
async def test_a_folder_where_a_repo_would_take_the_users_files_is_refused(reopen, folder, tree):
    write_tree(folder, tree := tree | {"notes": MINE})
    with pytest.raises(InvalidInput, match="not a Shoal repo"):
        await reopen()
    assert read_tree(folder) == tree


async def test_a_repo_leaves_other_files_in_its_folder_alone(reopen, folder):
    tree = {"notes": MINE, "photos": {"a.pack": MINE}, "gateway.token": b"chosen\n"}
    write_tree(folder, tree | {"packs": {}})
    store = await reopen()
    await add(store, dag := Dag.file(1))
    await store.unpin(dag.root)
    await store.gc()
    assert tree.items() <= read_tree(folder).items()


async def test_a_file_that_is_only_named_like_a_pack_is_never_removed(store, reopen, folder):
    await add(store, Dag.file(1))
    (mine := folder / "packs/20240101.pack").write_bytes(MINE)
    assert (await store.fsck()).ok
    await store.gc()
    await store.close()
    lose_index(folder)
    await (await reopen()).gc()
    assert mine.read_bytes() == MINE


async def test_a_repo_that_has_lost_its_format_file_opens(store, reopen, folder):
    await add(store, dag := Dag.file(1))
    (folder / "format").unlink()
    assert await holds(await reopen(), dag)
