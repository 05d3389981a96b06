import fsspec
import numpy
import pandas
import pytest
import zarr

import shoal
from shoal.errors import ShoalError
from shoal_protocol.formats import Cid
from tests.support.command import LOOPBACK
from tests.support.trees import write_tree


@pytest.fixture
def nodes(tmp_path):
    with (
        shoal.BlockingNode(tmp_path / "source") as source,
        shoal.BlockingNode(tmp_path / "reader", control="127.0.0.1:0") as reader,
    ):
        yield source, reader


def test_pandas_fetches_only_the_column_that_it_reads(nodes, tmp_path, monkeypatch):
    source, reader = nodes
    numbers = numpy.random.default_rng(0).random((200_000, 10))
    frame = pandas.DataFrame(numbers, columns=[*"abcdefghij"])
    (tmp_path / "data").mkdir()
    frame.to_parquet(path := tmp_path / "data/x.parquet", compression=None, use_dictionary=False)
    cid = source.add(tmp_path / "data", chunker="size-128KiB")
    reader.connect(source.addrs[0])
    monkeypatch.setenv("SHOAL_REPO", str(tmp_path / "reader"))

    column = pandas.read_parquet(f"shoal://{cid}/x.parquet", columns=["d"])
    assert column.equals(frame[["d"]])
    assert 0.1 < reader.status().received_bytes / path.stat().st_size < 0.14


def test_a_tree_can_be_listed_globbed_and_sliced_but_not_written(nodes, tmp_path):
    source, reader = nodes
    (tmp_path / "tree/sub").mkdir(parents=True)
    (tmp_path / "tree/sub/a b.txt").write_bytes(b"0123456789")
    cid = source.add(tmp_path / "tree")
    files = fsspec.filesystem("shoal", node=reader, peers=source.addrs)

    path = f"{cid}/sub/a b.txt"
    assert files.glob(f"shoal://{cid}/**/*.txt") == [path]
    assert (files.isdir(f"{cid}/sub"), files.size(path)) == (True, 10)
    for start, end in ((None, None), (2, 5), (-3, None), (1, -1), (5, 2), (0, 0), (20, 30)):
        assert files.cat_file(path, start, end) == b"0123456789"[start:end]
    files.get(cid, str(tmp_path / "copy"), recursive=True)
    assert (tmp_path / "copy/sub/a b.txt").read_bytes() == b"0123456789"
    with pytest.raises(FileNotFoundError):
        files.open(f"{cid}/missing")
    with pytest.raises(OSError, match="fixed content"):
        files.open(path, "wb")


@pytest.fixture
def half_read(nodes, tmp_path):
    """A file system whose only source has gone, after the top folder and `seen` were read."""
    source, reader = nodes
    tree = {"seen": b"seen", "unseen": b"unseen", "sub": {"deep": b"deep"}}
    cid = source.add(write_tree(tmp_path / "tree", tree))
    reader.read(f"{cid}/seen", peers=source.addrs)
    source.close()
    return fsspec.filesystem("shoal", repo=tmp_path / "reader", timeout=0.1), cid


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.filterwarnings("ignore:.*asynchronous")
def test_zarr_fills_in_only_the_chunks_that_were_never_written(nodes, tmp_path, zarr_format):
    source, reader = nodes
    written = zarr.create_array(
        tmp_path / "array", shape=12, chunks=4, dtype="i1", fill_value=0, zarr_format=zarr_format
    )
    written[:8] = range(1, 9)
    cid = source.add(tmp_path / "array", hidden=True)
    reader.connect(source.addrs[0])
    options = {"repo": str(tmp_path / "reader"), "timeout": 1}
    array = zarr.open_array(f"shoal://{cid}", mode="r", storage_options=options)
    assert (list(array[:4]), list(array[8:])) == ([1, 2, 3, 4], [0, 0, 0, 0])
    source.close()
    with pytest.raises(ShoalError, match="cannot fetch") as failure:
        array[:8]
    assert "--" not in str(failure.value)


def test_what_is_out_of_reach_never_looks_absent_or_empty(half_read, tmp_path):
    files, cid = half_read
    mapper, unseen, deep = files.get_mapper(cid), f"{cid}/unseen", f"{cid}/sub/deep"
    assert files.isfile(unseen) and "unseen" in mapper  # Its folder says so.
    calls = [
        *(lambda ask=ask: ask(deep) for ask in (files.exists, files.isfile, files.lexists)),
        lambda: files.isdir(f"{cid}/sub"),
        lambda: files.glob(f"{cid}/sub/*"),
        lambda: files.glob(deep),
        lambda: list(files.walk(cid)),
        lambda: files.du(cid),
        lambda: files.get(cid, str(tmp_path / "copy"), recursive=True),
        lambda: files.cat([f"{cid}/seen", unseen], on_error="omit"),
        lambda: files.open(unseen),
        lambda: mapper["unseen"],
        lambda: mapper.get("sub/deep"),
        lambda: "sub/deep" in mapper,
        lambda: files.cat_ranges([unseen], 0, 1),
        lambda: files.sizes([deep]),
        lambda: len(mapper),
        lambda: mapper.getitems(["seen", "unseen"], on_error="omit"),
    ]
    for call in calls:
        with pytest.raises(ShoalError, match="cannot fetch") as failure:
            call()
        assert not isinstance(failure.value, OSError)
    assert not (tmp_path / "copy").exists()


def test_what_the_dag_lacks_is_absent_even_with_its_source_gone(half_read):
    files, cid = half_read
    assert not any(files.exists(path) for path in (f"{cid}/no", f"{cid}/seen/no", "no-cid", ""))
    assert files.get_mapper(cid).getitems(["seen", "no"], on_error="omit") == {"seen": b"seen"}
    assert isinstance(files.cat([f"{cid}/no"], on_error="return")[f"{cid}/no"], FileNotFoundError)


@pytest.mark.filterwarnings("ignore:stored")
def test_symlinks_are_followed_within_the_tree_and_are_errors_beyond_it(nodes, tmp_path):
    links = {"dir": "../raw", "chain": "dir/../raw/f", "up": "..", "gone": "nowhere"}
    beyond = {"out": "../../x", "absolute": "/etc", "loop": "loop"}
    cid = nodes[1].add(write_tree(tmp_path / "tree", {"raw": {"f": b"rows"}, "l": links | beyond}))
    files = fsspec.filesystem("shoal", node=nodes[1])
    for path in ("l/dir/f", "l/chain", "l/up/l/up/raw/f"):
        with files.open(f"{cid}/{path}") as file:
            assert file.read() == files.cat(f"{cid}/{path}") == b"rows"
    types = {item["name"].rpartition("/")[2]: item["type"] for item in files.ls(f"{cid}/l")}
    assert types == dict.fromkeys(links | beyond, "link") | {"dir": "directory", "chain": "file"}
    assert files.glob(f"{cid}/**/f") == [f"{cid}/l/dir/f", f"{cid}/raw/f"]
    assert not files.exists(f"{cid}/l/dir/no")
    for key in (*beyond, "out/chunk"):
        with pytest.raises(ShoalError, match="symlink"):
            files.get_mapper(f"{cid}/l").getitems([key], on_error="omit")


def test_a_data_set_keeps_the_rows_of_its_linked_parts(nodes, tmp_path):
    part = pandas.DataFrame({"n": range(100)}).to_parquet()
    train = {"a.parquet": part, "b.parquet": "../raw/b.parquet", "more": "../raw"}
    cid = nodes[1].add(write_tree(tmp_path / "set", {"train": train, "raw": {"b.parquet": part}}))
    options = {"repo": tmp_path / "reader"}
    assert len(pandas.read_parquet(f"shoal://{cid}/train", storage_options=options)) == 300


def test_a_repo_that_cannot_be_read_does_not_make_folders_look_empty(tmp_path):
    (tmp_path / "control.json").mkdir()
    with pytest.raises(ShoalError, match=r"control\.json"):
        list(fsspec.filesystem("shoal", repo=tmp_path).walk(str(Cid.of(b"x"))))


def test_a_download_that_breaks_off_leaves_the_old_file(nodes, tmp_path):
    source, reader = nodes
    cid = source.add(numpy.random.default_rng(0).bytes(3 * 2**20))
    reader.read(cid, length=1, peers=source.addrs)
    source.close()
    out = write_tree(tmp_path / "out", {"file": b"old"})
    with pytest.raises(ShoalError):
        fsspec.filesystem("shoal", node=reader, timeout=0.1).get(cid, str(out / "file"))
    assert [path.read_bytes() for path in out.iterdir()] == [b"old"]


def test_a_slash_never_makes_a_file_of_a_folders_name(nodes, tmp_path):
    with pytest.raises(IsADirectoryError):
        fsspec.filesystem("shoal", node=nodes[1]).get_file(nodes[1].add(b"x"), f"{tmp_path}/new/")


def test_every_writing_call_says_that_the_file_system_is_read_only(nodes, tmp_path):
    files = fsspec.filesystem("shoal", node=nodes[1])
    cid = nodes[1].add(write_tree(tmp_path / "tree", {"a": b"1", "empty": {}}))
    old, new = f"{cid}/a", f"{cid}/new"
    calls = {
        **dict.fromkeys(("mkdir", "makedir", "makedirs", "mkdirs", "touch"), (new,)),
        **dict.fromkeys(("rm", "rm_file", "delete", "rmdir"), (old,)),
        **dict.fromkeys(("cp", "copy", "cp_file", "mv", "move", "rename"), (old, new)),
        **dict.fromkeys(("pipe", "pipe_file", "write_bytes"), (new, b"x")),
        **dict.fromkeys(("put", "put_file", "upload"), (str(tmp_path / "tree/empty"), new)),
        "write_text": (new, "x"),
        "open": (old, "r+b"),
    }
    for name, args in calls.items():
        with pytest.raises(OSError, match="read-only"):
            getattr(files, name)(*args)


def test_an_unknown_option_is_named():
    with pytest.warns(UserWarning, match="'timeoutt'. Did you mean 'timeout'"):
        fsspec.filesystem("shoal", timeoutt=1)


@pytest.mark.filterwarnings("ignore:this invite")
def test_join_reads_as_a_guest_of_a_private_swarm(tmp_path):
    with shoal.BlockingNode(tmp_path / "host", private=True, listen=[LOOPBACK]) as host:
        cid = host.add(b"a,b\n1,2\n")
        options = {"repo": tmp_path / "guest", "join": host.invite()}
        assert pandas.read_csv(f"shoal://{cid}", storage_options=options)["b"].sum() == 2
    assert not (tmp_path / "guest/swarm.key").exists()
