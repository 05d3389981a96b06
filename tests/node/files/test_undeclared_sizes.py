"""A link's Tsize is optional, and some software writes 0 or too little."""

import io
import tarfile

import pytest

from shoal._files.car import export_car
from shoal._files.listing import ls
from shoal._files.tar import tar
from shoal.errors import CorruptData
from tests.support.trees import Dag, joined, listed, read_tree

MIB = 1024 * 1024


async def streamed(core, cid, stream, *args, **options):
    async with core.resolver.open(cid) as (session, entry):
        return await joined(stream(session, entry, *args, **options))


def directory(dag, entries, tsize):
    return dag.directory(*((name.encode(), link._replace(tsize=tsize)) for name, link in entries))


@pytest.mark.parametrize(("tsize", "distinct"), [(None, 70), (0, 1)])
async def test_a_large_file_under_a_link_without_a_size_is_unpacked(
    core, tmp_path, tsize, distinct
):
    dag = Dag()
    chunks = [bytes([index % distinct]) * MIB for index in range(70)]
    file = dag.file([dag.block(chunk) for chunk in chunks], [MIB] * 70)
    root = directory(dag, [("large", file)], tsize)
    await dag.store(core)
    assert (await core.downloader.get(root.cid, tmp_path / "out")).size == 70 * MIB
    assert (tmp_path / "out" / "large").read_bytes() == b"".join(chunks)
    assert len(await streamed(core, root.cid, tar, "root")) > 70 * MIB
    assert len(await streamed(core, root.cid, export_car, dups=True)) > 70 * MIB


@pytest.mark.parametrize(("tsize", "distinct"), [(None, 1200), (0, 1), (1, 1200)])
async def test_many_files_under_a_link_without_a_size_are_unpacked(core, tmp_path, tsize, distinct):
    dag = Dag()
    files = {str(index): b"%d" % (index % distinct) for index in range(1200)}
    inner = directory(dag, [(name, dag.block(data)) for name, data in files.items()], tsize)
    root = directory(dag, [("inner", inner)], tsize)
    await dag.store(core)
    await core.downloader.get(root.cid, tmp_path / "out")
    assert read_tree(tmp_path / "out") == {"inner": files}
    with tarfile.open(fileobj=io.BytesIO(await streamed(core, root.cid, tar, "root"))) as archive:
        assert len(archive.getnames()) == 1202
    assert (await streamed(core, root.cid, export_car, dups=True)).endswith(files["1199"])


@pytest.mark.parametrize("tsize", [None, 0])
async def test_files_are_listed_with_their_true_sizes(core, tsize):
    dag = Dag()
    parts = dag.file([dag.block(b"abc")] * 2, [3, 3])
    entries = [("empty", dag.block(b"")), ("parts", parts), ("raw", dag.block(b"12345"))]
    root = directory(dag, entries, tsize)
    await dag.store(core)
    async with core.resolver.open(root.cid) as (session, entry):
        assert [item.size for item in await listed(ls(session, entry))] == [0, 6, 5]
        assert (await listed(ls(session, entry, details=False)))[2].size is None


def doubling_folders(dag, tsize):
    link = dag.directory()
    for _ in range(40):
        link = directory(dag, [("a", link), ("b", link)], tsize)
    return link


def doubling_file(dag, tsize):
    link, size = dag.block(b"x"), 1
    for _ in range(50):
        link, size = dag.file([link._replace(tsize=tsize)] * 2, [size] * 2), 2 * size
    return directory(dag, [("file", link)], tsize)


@pytest.mark.parametrize(("make", "tsize"), [(doubling_folders, None), (doubling_file, 0)])
async def test_a_dag_that_multiplies_itself_is_refused_without_sizes(core, tmp_path, make, tsize):
    root = make(dag := Dag(), tsize)
    await dag.store(core)
    for attempt in (
        core.downloader.get(root.cid, tmp_path / "out"),
        streamed(core, root.cid, tar, "root"),
        streamed(core, root.cid, export_car, dups=True),
    ):
        with pytest.raises(CorruptData, match="expands far beyond"):
            await attempt
    assert read_tree(tmp_path) == {}
