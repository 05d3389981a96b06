import fsspec
import numpy
import pandas
import pytest

import shoal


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
