"""What earlier releases wrote, every later one must read. Never regenerate these fixtures."""

import shutil
from pathlib import Path

import pytest

from shoal._settings import Settings
from shoal._store import pack_records
from shoal._store.repo.repo import Repo
from shoal_protocol.formats import Cid
from tests.support.storage import lose_index

TREE = "bafyb4ibejurkq7j2a57njn6vravu62cncici5i5pizqrw6cg2j6bd47kde"
MANIFEST = "bafyr4igng6v3t5yiim5tvy6qda4mho5x3voo65vuaro5w2hzien5fp45je"
BRIEF = "QmSuCqWGtkYdXrUon7EDozQLBMxbmUbDD7WtMyyRjTT4pG"
POINTER = bytes.fromhex(
    "8953484c022419000000210eff0d01551e2073af0efeb82f75da809b4c8456be1c9036c70cc0206ae8cdf8b8fc6f"
    "5c638792080a2f646174612f66696c65ac02e8078080a8b1e39fe7cb17"
)


@pytest.mark.parametrize("with_index", [True, False])
async def test_a_repo_of_format_1_opens(folder, env, with_index):
    shutil.copytree(Path(__file__).with_name("repo-format-1"), folder)
    if not with_index:
        lose_index(folder)
    repo = await Repo.open(folder, Settings(), env)
    try:
        assert str(repo.key.peer_id) == "12D3KooWDpJ7As7BWAwRMfu1VU2WCqNjvq387JEYKDBj4kx6nXTN"
        assert await repo.state.load("some/state") == b"kept"
        tree, brief = await repo.store.pins()
        assert (str(tree.cid), tree.name, tree.size, tree.expires) == (TREE, "trée", 16, None)
        assert tree.manifests == (Cid.parse(MANIFEST),)
        assert (str(brief.cid), brief.expires) == (BRIEF, 1_800_000_100)
        assert (await repo.store.gc()).blocks == 1
        contents = [b"first", b"second", b"third"]
        assert await repo.store.read([Cid.of(data) for data in contents]) == contents
        report = await repo.store.fsck()
        assert (report.ok, report.blocks, report.repairs) == (True, 7, ())
    finally:
        await repo.close()


def test_a_pointer_of_format_1_is_read():
    [(_, record)] = pack_records.scan(POINTER)
    assert (record.key, record.size) == (Cid.of(b"in place").multihash, 8)
    assert pack_records.file_refs_of(POINTER) == [(b"/data/file", 300, 1000, 1_700_000_000 * 10**9)]
