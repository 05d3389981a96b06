"""What `shoal://` asks of the node and of the network, and how it fares beside gc and damage."""

import os
import random
import shutil
import sys
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import fsspec
import pytest

import shoal
from shoal._settings import MIB
from shoal.errors import CorruptData, NotFound, ShoalError, Stalled
from shoal_protocol.formats import DAG_PB, Block, Cid, dagcbor, manifest, multihash, unixfs
from shoal_protocol.formats.cid import DAG_CBOR
from shoal_simnet._real.process import wait_for
from tests.support.command import shoal as command
from tests.support.foreign import archive
from tests.support.trees import Dag, random_tree, read_tree, sharded, write_tree

LARGE = random.Random(0).randbytes(24 * MIB)
SMALL = {f"{n:03}": random.Random(n).randbytes(10_000) for n in range(600)}


class Watched:
    """A node, a file system on it, and a count of the requests that the one makes of the other."""

    def __init__(self, node, **options):
        self.node, self.requests = node, Counter()
        submit = node._submit

        def counting(request, streams):
            self.requests[request.NAME] += 1
            return submit(request, streams)

        node._submit = counting
        self.files = fsspec.filesystem("shoal", node=node, skip_instance_cache=True, **options)

    def received(self):
        wait_for(lambda: not self.node._read_cache.requests, "the read-ahead to end")
        return self.node.status().received_bytes


@pytest.fixture
def source(tmp_path):
    with shoal.BlockingNode(tmp_path / "source", control="127.0.0.1:0") as node:
        yield node


@pytest.fixture
def held(source, tmp_path):
    with shoal.BlockingClient(tmp_path / "source") as client:
        yield Watched(client, timeout=2)


@pytest.fixture
def cold(source, tmp_path):
    with shoal.BlockingNode(tmp_path / "reader", bootstrap=source.addrs) as node:
        yield Watched(node, timeout=2)


def shuffled(names):
    return random.Random(0).sample(sorted(names), len(names))


@pytest.mark.parametrize("way", ["packs", "wrapped", "in place", "downloaded", "pulled"])
def test_held_files_are_read_with_a_few_requests_and_no_bytes_from_the_node(source, tmp_path, way):
    folder = write_tree(tmp_path / "tree", SMALL)
    options = {"write_once_above": "1MiB", "bootstrap": source.addrs}
    with shoal.BlockingNode(tmp_path / "holder", **options) as node:
        if way == "downloaded":
            node.get(cid := source.add(folder, preserve=True), tmp_path / "copy")
        elif way == "pulled":
            node.pull(cid := source.add(folder), tmp_path / "copy")
        else:
            cid = node.add(folder, preserve=way == "wrapped", in_place=way == "in place")
        source.close()
        watched = Watched(node)
        for name in shuffled(SMALL):
            assert watched.files.cat_file(f"{cid}/{name}") == SMALL[name]
    assert watched.requests["locate"] <= 8 and watched.requests["blocks"] <= 1


def test_a_sharded_folder_is_listed_in_order_and_looked_up_with_few_requests(held, tmp_path):
    tree = sharded()
    cid = held.node.add(write_tree(tmp_path / "tree", tree))
    for name in shuffled(tree):
        assert held.files.cat_file(f"{cid}/{name}") == tree[name]
    assert held.requests.total() < 40 and not held.files.exists(f"{cid}/absent")
    assert held.files.ls(cid, detail=False) == [f"{cid}/{name}" for name in sorted(tree)]


def test_reads_go_on_while_gc_moves_their_blocks_and_no_pack_stays_open(held, tmp_path):
    node, packs = held.node, tmp_path / "source/packs"
    kept = dict(list(SMALL.items())[::2])
    whole = node.add(write_tree(tmp_path / "whole", SMALL))
    cid = node.add(write_tree(tmp_path / "half", kept))
    assert held.files.cat(f"{cid}/*") == {f"{cid}/{name}": kept[name] for name in kept}
    before = set(packs.iterdir())
    collecting = threading.Thread(target=lambda: [node.unpin(whole), node.gc()])
    collecting.start()
    for is_last in iter(lambda: not collecting.is_alive(), None):
        for name in shuffled(kept):
            assert held.files.cat_file(f"{cid}/{name}") == kept[name]
        if is_last:
            break
    assert before - set(packs.iterdir()) and held.requests.total() < 30
    opened = [os.path.realpath(f"/proc/self/fd/{fd}") for fd in os.listdir("/proc/self/fd")]
    assert not [path for path in opened if path.endswith(".pack (deleted)")]


def test_a_damaged_block_is_never_returned_and_is_fetched_again(source, cold, tmp_path):
    cid = source.add(write_tree(tmp_path / "tree", {"a": SMALL["000"], "b": SMALL["001"]}))
    assert cold.files.cat(f"{cid}/*") == {f"{cid}/a": SMALL["000"], f"{cid}/b": SMALL["001"]}
    for pack in (tmp_path / "reader/packs").iterdir():
        data = pack.read_bytes()
        for intact in (SMALL["000"], SMALL["001"]):
            data = data.replace(intact, bytes(len(intact)))
        with pack.open("r+b") as file:
            file.write(data)
    assert cold.files.cat_file(f"{cid}/a") == SMALL["000"]
    source.close()
    with pytest.raises((NotFound, Stalled)):
        cold.files.cat_file(f"{cid}/b")


def test_an_edited_file_in_place_is_never_returned(held, tmp_path):
    cid = held.node.add(folder := write_tree(tmp_path / "tree", {"a": b"first"}), in_place=True)
    assert held.files.cat_file(f"{cid}/a") == b"first"
    (folder / "a").write_bytes(b"other")
    with pytest.raises(NotFound):
        held.files.cat_file(f"{cid}/a")


def test_packs_that_this_process_cannot_see_are_read_through_the_daemon(source, tmp_path):
    cid = source.add(write_tree(tmp_path / "tree", dict(list(SMALL.items())[:60])))
    (view := tmp_path / "view").mkdir()
    for name in ("control.json", "control.token"):
        (view / name).symlink_to(tmp_path / "source" / name)
    with shoal.BlockingClient(view) as client:
        watched = Watched(client)
        assert all(watched.files.cat_file(f"{cid}/{n}") == SMALL[n] for n in list(SMALL)[:60])
    assert watched.requests["locate"] <= 8


def test_random_reads_fetch_only_their_blocks(source, cold, tmp_path):
    block = 64 * 1024
    large = source.add(LARGE, chunker=f"size-{block}")
    folder = source.add(write_tree(tmp_path / "tree", SMALL))
    with cold.files.open(large) as file:
        assert len(cold.files.ls(folder)) == len(SMALL)
        before = cold.received()
        for number in random.Random(0).sample(range(len(LARGE) // block), 40):
            file.seek(offset := (number + 1) * block - 4096)
            assert file.read(4096) == LARGE[offset : offset + 4096]
    for name in shuffled(SMALL)[:50]:
        assert cold.files.cat_file(f"{folder}/{name}") == SMALL[name]
    assert cold.received() - before == 40 * block + 50 * 10_000


@pytest.mark.parametrize("shape", [{}, {"profile": "unixfs-v0-2015", "max_links": 100}])
def test_a_file_that_is_read_in_order_is_fetched_ahead(source, cold, shape):
    with cold.files.open(source.add(LARGE, chunker="size-32KiB", **shape)) as file:
        assert b"".join(file.read(8192) for _ in range(256)) == LARGE[: 2 * MIB]
        assert 2.5 * MIB < cold.received() < 4.5 * MIB
        assert b"".join(iter(lambda: file.read(8192), b"")) == LARGE[2 * MIB :]
    assert cold.requests.total() < 80 and cold.received() < 1.01 * len(LARGE)


def nested(files):
    return {str(int(name)): {"0": {"0": data}} for name, data in files.items()}


ORDERS = {
    "flat": (SMALL, list(SMALL)),
    "nested": (nested(SMALL), [f"{n}/0/0" for n in range(600)]),
    "sharded": (sharded(), sorted(sharded())),
}


@pytest.mark.parametrize("order", ORDERS)
def test_a_folder_that_is_read_in_order_is_fetched_ahead(source, cold, tmp_path, order):
    tree, paths = ORDERS[order]
    cid = source.add(folder := write_tree(tmp_path / "tree", tree))
    for path in paths:
        assert cold.files.cat_file(f"{cid}/{path}") == (folder / path).read_bytes()
    assert cold.requests.total() < len(paths) / 4


@pytest.mark.parametrize("call", ["cat", "cat_ranges", "get", "find", "sizes"])
def test_a_bulk_call_makes_a_few_requests(source, cold, tmp_path, call):
    cid = source.add(write_tree(tmp_path / "tree", tree := nested(SMALL)))
    expected = {f"{cid}/{int(name)}/0/0": SMALL[name] for name in shuffled(SMALL)}
    if call == "cat":
        assert cold.files.cat(list(expected)) == expected
    elif call == "cat_ranges":
        assert cold.files.cat_ranges(list(expected), 5, 9) == [x[5:9] for x in expected.values()]
    elif call == "get":
        cold.files.get(cid, str(tmp_path / "copy"), recursive=True)
        assert read_tree(tmp_path / "copy") == tree
    elif call == "find":
        assert cold.files.find(cid) == sorted(expected) and cold.received() < MIB
    else:
        assert cold.files.sizes(list(expected)) == [10_000] * 600 and cold.received() < MIB
    assert cold.requests.total() < 40


@pytest.mark.parametrize("limit", [{"quota": "6MiB"}, {"cache_limit": "1MiB"}])
def test_a_file_larger_than_the_nodes_cache_is_fetched_once(source, tmp_path, limit):
    cid = source.add(LARGE)
    with shoal.BlockingNode(tmp_path / "reader", bootstrap=source.addrs, **limit) as node:
        watched = Watched(node)
        assert watched.files.cat_file(cid) == LARGE
        assert watched.received() < 1.05 * len(LARGE)


@pytest.mark.parametrize("call", ["read", "readinto", "readinto1", "readline", "readlines"])
def test_a_failed_read_can_be_tried_again(source, cold, tmp_path, call):
    (path := tmp_path / "file").write_bytes(data := LARGE[: 2 * MIB].replace(b"\n", b" "))
    with cold.files.open(source.add(path, in_place=True)) as file:
        assert file.read(10) == data[:10]
        path.unlink()
        with pytest.raises((NotFound, Stalled)):
            getattr(file, call)(*[bytearray(MIB)] * call.startswith("readinto"))
        source.add(data)
        assert file.tell() == 10 and file.read() == data[10:]


def test_a_missing_file_holds_up_none_of_those_after_it(source, cold, tmp_path):
    cid = source.add(folder := write_tree(tmp_path / "tree", SMALL), in_place=True)
    (folder / "100").unlink()
    for name in SMALL:
        if name != "100":
            assert cold.files.cat_file(f"{cid}/{name}") == SMALL[name]
    with pytest.raises((NotFound, Stalled)):
        cold.files.cat_file(f"{cid}/100")


@pytest.mark.parametrize("cache_size", [0, 20_000, MIB])
@pytest.mark.filterwarnings("ignore:stored")
def test_random_trees_are_read_whole_with_any_cache(source, tmp_path, cache_size):
    def files_of(tree, prefix):
        for name, item in tree.items():
            if isinstance(item, dict):
                yield from files_of(item, f"{prefix}/{name}")
            elif isinstance(item, bytes):
                yield f"{prefix}/{name}", item

    with shoal.BlockingNode(tmp_path / "reader", bootstrap=source.addrs) as node:
        files, cache = Watched(node).files, node._read_cache
        cache.resize(cache_size)
        for seed in range(6):
            tree = random_tree(random.Random(seed), [0, 1, 1024, 1025, 9000])
            shutil.rmtree(tmp_path / "tree", ignore_errors=True)
            options = {"chunker": "size-1024", "max_links": 3, "preserve": bool(seed % 2)}
            cid = source.add(write_tree(tmp_path / "tree", tree | {"x": b"x"}), **options)
            expected = dict(files_of(tree | {"x": b"x"}, cid))
            assert files.cat(list(expected)) == expected
            assert set(files.find(cid)) >= expected.keys()
        assert cache.blocks.cost + cache.places.cost + cache.decoded.cost <= cache_size


@pytest.mark.parametrize("way", ["one file", "loop", "bulk"])
def test_what_gc_has_dropped_is_fetched_ahead_again(source, cold, tmp_path, way):
    large = source.add(LARGE, chunker="size-64KiB")
    folder = source.add(write_tree(tmp_path / "tree", SMALL))
    paths = {f"{folder}/{name}": data for name, data in SMALL.items()}
    for _ in range(2):
        cold.requests.clear()
        if way == "one file":
            assert cold.files.cat_file(large) == LARGE
        elif way == "loop":
            assert {path: cold.files.cat_file(path) for path in paths} == paths
        else:
            assert cold.files.cat(list(paths)) == paths
        assert cold.requests.total() < 40
        cold.received(), cold.node.gc()


@pytest.mark.parametrize("max_links", [8, 174, 1024])
def test_small_chunks_come_many_to_a_request(source, cold, max_links):
    cid = source.add(data := LARGE[: 6 * MIB], chunker="size-2KiB", max_links=max_links)
    assert cold.files.cat_file(cid, 5000, 1_500_000) == data[5000:1_500_000]
    assert cold.requests.total() < 30 and cold.received() < 1_900_000
    with cold.files.open(cid) as file:
        assert b"".join(iter(lambda: file.read(65536), b"")) == data
    assert cold.requests.total() < 200


def test_threads_that_share_a_folder_find_every_file(source, cold, tmp_path):
    mapper = cold.files.get_mapper(source.add(write_tree(tmp_path / "tree", SMALL)))
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(8) as pool:
            assert list(pool.map(mapper.get, list(SMALL) * 12)) == list(SMALL.values()) * 12
    finally:
        sys.setswitchinterval(interval)


def test_threads_that_share_a_file_get_each_line_once(held):
    lines = [b"%d\n" % number for number in range(150_000)]
    cid, interval = held.node.add(b"".join(lines), chunker="size-32KiB"), sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with held.files.open(cid) as file, ThreadPoolExecutor(4) as pool:
            shares = list(pool.map(list, [file] * 4))
    finally:
        sys.setswitchinterval(interval)
    assert sorted(line for share in shares for line in share) == sorted(lines)


def test_false_sizes_do_not_make_read_ahead_fetch_much(cold, tmp_path):
    dag = Dag()
    blocks = [dag.block(b"%d" % n + bytes(MIB))._replace(tsize=1) for n in range(150)]
    heavy = dag.directory(*((b"%d" % n, link) for n, link in enumerate(blocks)))
    files = [(b"%d" % n, dag.block(SMALL[f"00{n}"])) for n in range(6)]
    cid = stored(tmp_path, dag, dag.directory(*files, (b"6", heavy)))
    assert [cold.files.cat_file(f"{cid}/{n}") for n in range(6)] == list(SMALL.values())[:6]
    assert MIB < cold.received() < 75 * MIB


def test_a_few_blocks_cannot_make_a_listing_or_a_path_endless(held, tmp_path):
    dag = Dag()
    shard = deep = dag.block(b"leaf")
    for level in range(4):
        links = [shard._replace(name=b"%02X" % n + b"x" * (not level)) for n in range(256)]
        shard = dag.block(unixfs.encode_shard(links, b"\xff" * 32, 256, unixfs.NO_METADATA), DAG_PB)
    for _ in range(300):
        deep = dag.directory((b"d", deep))
    cid = stored(tmp_path, dag, dag.directory((b"deep", deep), (b"shard", shard)))
    with pytest.raises(CorruptData, match="linked twice"):
        held.files.ls(f"{cid}/shard")
    with pytest.raises(CorruptData, match="nests"):
        held.files.info(f"{cid}/deep{'/d' * 300}")


def stored(tmp_path, dag, root, *more):
    blocks = [*(Block(*item) for item in dag.blocks.items()), *more]
    (tmp_path / "dag.car").write_bytes(archive([], blocks))
    command(tmp_path / "source", "car", "import", tmp_path / "dag.car")
    return str(root.cid)


def test_a_dag_that_lies_is_refused_and_nothing_leaves_the_destination(held, tmp_path):
    dag = Dag()
    leaf = dag.block(b"0123456789")
    short = dag.file([leaf, leaf], [10, 20])
    unsafe = dag.directory((b"../escaped", leaf), (b"fine", leaf))
    wrong_size, no_size = leaf._replace(tsize=4), leaf._replace(tsize=0)
    entries = {b"short": short, b"unsafe": unsafe, b"wrong": wrong_size, b"zero": no_size}
    cid = stored(tmp_path, dag, dag.directory(*entries.items()))
    with pytest.raises(CorruptData):
        held.files.cat_file(f"{cid}/short")
    with pytest.raises(CorruptData, match="escaped"):
        held.files.get(f"{cid}/unsafe", str(tmp_path / "out"), recursive=True)
    assert not (tmp_path / "escaped").exists()
    for name in ("wrong", "zero", "unsafe/fine"):
        with held.files.open(f"{cid}/{name}") as file:
            assert file.read() == held.files.cat_file(f"{cid}/{name}") == b"0123456789"
    assert held.files.size(f"{cid}/zero") == 10


def test_a_path_goes_through_a_manifest_and_a_document(held, tmp_path):
    dag = Dag()
    folder = dag.directory((b"a", dag.block(b"inside")))
    named = manifest.encode(manifest.Manifest(folder.cid, "n", "", 0), multihash.BLAKE3)
    data = dagcbor.encode({"sets": [{"train": named.cid}], "note": "x"})
    cid = stored(tmp_path, dag, top := Block(Cid.of(data, DAG_CBOR), data), named, top)
    assert held.files.cat_file(f"{named.cid}/a") == b"inside"
    assert held.files.cat_file(f"{cid}/sets/0/train/a") == b"inside"
    assert held.files.info(f"{cid}/note")["type"] == "other"
    assert not held.files.exists(f"{cid}/sets/1")


def test_closing_the_node_ends_a_read_that_waits(source, tmp_path):
    cid = source.add(LARGE[: 3 * MIB])
    node = shoal.BlockingNode(tmp_path / "reader", bootstrap=source.addrs).start()
    file = Watched(node, timeout=600).files.open(cid)
    source.close()
    closing = threading.Thread(
        target=lambda: [wait_for(lambda: node._read_cache.requests, "the read"), node.close()]
    )
    closing.start()
    with pytest.raises(ShoalError):
        file.read()
    closing.join()
