"""`shoal mount` and Python's `mount`, with the real kernel and real tools."""

import asyncio
import errno
import json
import mmap
import os
import random
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import fsspec
import pytest

import shoal
from shoal._platform.mounts import read_mounts
from shoal._settings import MIB
from shoal.errors import InvalidInput, NoSuchPath, ShoalWarning
from shoal_protocol.formats import Block
from shoal_simnet import Cluster
from shoal_simnet._real.process import wait_for
from tests.support import command
from tests.support.foreign import archive
from tests.support.trees import ODD_NAMES, Dag, read_tree, sharded, write_tree

LARGE = random.Random(0).randbytes(9 * MIB + 123)
TREE = {
    "large": LARGE,
    "empty": b"",
    "bin": {"hello": b"#!/bin/sh\necho hello\n"},
    "links": {"inside": "../large", "folder": "../bin", "gone": "nowhere"},
    "odd": dict.fromkeys(ODD_NAMES, b"odd"),
    "sharded": sharded(),
    "hollow": {},
}

pytestmark = pytest.mark.skipif(os.geteuid() != 0, reason="needs root")


@pytest.fixture
def nodes():
    with Cluster(2) as (source, reader):
        yield source, reader


def is_mounted(folder):
    return any(mount.point == bytes(folder) for mount in read_mounts())


@pytest.fixture
def mount(tmp_path):
    """Starts the command. Gives its process, with the `folder` and the `ready` line."""
    with ExitStack() as exits:

        def start(repo, target, *flags, folder=tmp_path / "mnt"):
            process = command.start(repo, "mount", target, folder, "--json", *flags)
            exits.enter_context(process)
            exits.callback(process.terminate)
            line = process.stdout.readline()
            assert line, process.stderr.read()
            process.folder, process.ready = folder, json.loads(line)
            return process

        yield start


@contextmanager
def failing_with(*numbers):
    with pytest.raises(OSError) as failure:
        yield
    assert failure.value.errno in numbers


def test_a_published_folder_is_there_whole_and_stays_on_its_version(nodes, mount, tmp_path):
    source, reader = nodes
    original = write_tree(tmp_path / "data", TREE)
    (original / "bin/hello").chmod(0o755)
    cid = source.json("publish", original)["cid"]
    mounted = mount(reader.repo, "/name/data")
    folder = mounted.folder
    assert mounted.ready == {"cid": cid, "path": str(folder), "warnings": []}
    assert reader.json("status")["received_bytes"] < MIB
    (original / "empty").write_bytes(b"no longer")
    source.run("publish", original)

    with (folder / "links/inside").open("rb") as file:
        mapped = mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ)
    with mapped:
        assert mapped[5 * MIB - 9 : 5 * MIB + 9] == LARGE[5 * MIB - 9 : 5 * MIB + 9]
    assert reader.json("status")["received_bytes"] < 3 * MIB
    assert subprocess.check_output([folder / "links/folder/hello"]) == b"hello\n"
    assert not os.access(folder / "large", os.X_OK)
    subprocess.run(["cp", "-a", folder, tmp_path / "copy"], check=True)
    assert read_tree(tmp_path / "copy") == TREE
    with failing_with(errno.ENOENT):
        (folder / "sharded/absent").stat()
    for write in ((folder / "new").mkdir, (folder / "large").unlink, (folder / "empty").touch):
        with failing_with(errno.EROFS):
            write()
    mounted.send_signal(signal.SIGINT)
    assert (mounted.wait(), mounted.stderr.read()) == (0, b"") and not folder.exists()


def test_stored_modes_and_times_are_shown_and_a_file_gets_a_folder(nodes, mount, tmp_path):
    original = write_tree(tmp_path / "data", {"tool": b"x"})
    (original / "tool").chmod(0o4750)
    os.utime(original / "tool", (0, 1_600_000_000))
    folder = mount(nodes[0].repo, f"{nodes[0].add(original, '--preserve')}/tool").folder
    status = (folder / "tool").stat()
    assert (status.st_mode & 0o7777, status.st_mtime) == (0o750, 1_600_000_000)
    assert read_tree(folder) == {"tool": b"x"} and not (folder / "other").exists()


@pytest.mark.parametrize("fault", ["source frozen", "daemon frozen", "daemon stopped"])
def test_what_cannot_be_had_is_an_io_error_until_it_can(nodes, mount, tmp_path, fault):
    source, reader = nodes
    files = {f"f{n}": b"%d" % n for n in range(0, 120, 3)}
    tree = {"large": LARGE, "sub": {"a": b"a"}, **files}
    mounted = mount(reader.repo, source.add(write_tree(tmp_path / "data", tree)), "--timeout=2")
    folder = mounted.folder

    def failure(work):
        with pytest.raises(OSError) as raised:
            work()
        return raised.value.errno

    with (folder / "large").open("rb", buffering=0) as file:
        assert file.read(4096) == LARGE[:4096]
        {"source frozen": source.pause, "daemon frozen": reader.pause}.get(fault, reader.stop)()
        reads = [(folder / name).read_bytes for name in (*files, "large", "sub/a")]
        with ThreadPoolExecutor(len(reads)) as pool:
            failures = pool.map(failure, reads)
            assert os.pread(file.fileno(), 4096, MIB - 4096) == LARGE[MIB - 4096 : MIB]
            assert set(failures) == {errno.EIO}
    {"source frozen": source.resume, "daemon frozen": reader.resume}.get(fault, reader.start)()
    reader.run("connect", source.addr)

    def is_readable():
        try:
            return read_tree(folder) == tree
        except OSError:
            return False

    wait_for(is_readable, "the folder")
    mounted.terminate()
    assert b"shoal: cannot read large: " in (log := mounted.stderr.read())
    assert b"Traceback" not in log


def test_a_file_that_is_not_the_size_that_its_folder_declares_is_an_io_error(mount, tmp_path):
    dag = Dag()
    leaf = dag.block(b"0123456789")
    sizes = {b"less": 4, b"more": 20, b"unknown": 0}
    top = dag.directory(*((name, leaf._replace(tsize=size)) for name, size in sizes.items()))
    (tmp_path / "dag.car").write_bytes(archive([], [Block(*item) for item in dag.blocks.items()]))
    command.shoal(tmp_path / "repo", "car", "import", tmp_path / "dag.car")
    folder = mount(tmp_path / "repo", top.cid).folder
    assert (folder / "unknown").read_bytes() == b"0123456789"
    for name in ("less", "more"):
        with failing_with(errno.EIO):
            (folder / name).read_bytes()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_unmounts_while_a_read_waits(nodes, mount, number):
    source, reader = nodes
    mounted = mount(reader.repo, cid := source.add(LARGE), "--timeout=600")
    source.pause()
    with (mounted.folder / cid).open("rb") as file, ThreadPoolExecutor(1) as pool:
        reading = pool.submit(file.read)
        wait_for(lambda: reader.json("status")["transfers"], "the read to reach the daemon")
        mounted.send_signal(number)
        assert mounted.wait() == 0 and not is_mounted(mounted.folder)
        with failing_with(errno.EIO, errno.ENOTCONN, errno.ECONNABORTED):
            reading.result()
        with failing_with(errno.ENOTCONN):
            os.pread(file.fileno(), 1, 5 * MIB)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_program_that_waits_for_a_lookup_can_be_stopped(nodes, mount, tmp_path, number):
    source, reader = nodes
    cid = source.add(write_tree(tmp_path / "data", {"sub": {"a": b"1"}}))
    folder = mount(reader.repo, cid, "--timeout=600").folder
    source.pause()
    with subprocess.Popen(["ls", folder / "sub"]) as listing:
        wait_for(lambda: reader.json("status")["transfers"], "the lookup to reach the daemon")
        listing.send_signal(number)
        assert listing.wait(60) == -number
    source.resume()
    assert read_tree(folder) == {"sub": {"a": b"1"}}


def test_a_name_whose_publisher_is_silent_is_mounted_with_a_warning(nodes, mount, tmp_path):
    source, reader = nodes
    source.run("publish", write_tree(tmp_path / "data", {"a": b"1"}))
    reader.run("pull", "data", tmp_path / "copy")
    source.kill()
    [warning] = mount(reader.repo, "data", "--timeout=1").ready["warnings"]
    assert "may have a newer version" in warning
    with pytest.warns(ShoalWarning, match="may have a newer version"):
        assert fsspec.filesystem("shoal", repo=reader.repo, timeout=1).cat("name/data/a") == b"1"


def test_a_stale_mount_is_cleared_and_a_live_one_is_refused(nodes, mount, tmp_path):
    repo, cid = nodes[0].repo, nodes[0].add(write_tree(tmp_path / "data", {"a": b"1"}))
    first = mount(repo, cid)
    assert read_tree(first.folder) == {"a": b"1"}
    assert f"has {cid} mounted" in command.shoal(repo, "mount", cid, first.folder, code=2).err
    first.kill(), first.wait()
    with failing_with(errno.ENOTCONN):
        os.listdir(first.folder)
    second = mount(repo, cid)
    assert read_tree(second.folder) == {"a": b"1"}
    subprocess.run(["fusermount3", "-u", second.folder], check=True)
    assert second.wait() == 0 and not is_mounted(second.folder)


def test_a_wrong_folder_or_target_mounts_nothing(nodes, tmp_path):
    repo, cid = nodes[0].repo, nodes[0].add(full := write_tree(tmp_path / "full", {"a": b"1"}))
    for folder, cause in {
        full: "not empty",
        full / "a": "Not a directory",
        tmp_path / "no/parent": "No such file",
        repo / "packs/here": "part of a Shoal repo",
    }.items():
        assert cause in command.shoal(repo, "mount", cid, folder, code=2).err
    for target in (f"{cid}/absent", command.NOBODY_HAS, "unpublished"):
        command.shoal(repo, "mount", target, tmp_path / "new", "--timeout=0.5", code=3)
    assert read_tree(full) == {"a": b"1"} and not (tmp_path / "new").exists()


def test_a_missing_fuse_is_explained(tmp_path):
    words = (tmp_path / "repo", "mount", "bafkqaaa", tmp_path / "mnt")
    no_library = command.shoal(*words, code=1, env={"FUSE_LIBRARY_NAME": "absent"})
    assert "apt install fuse3" in no_library.err
    hiding = write_tree(tmp_path / "path", {"mfusepy.py": b"raise ImportError"})
    no_extra = command.shoal(*words, code=1, env={"PYTHONPATH": str(hiding)})
    assert "pip install 'shoal[mount]'" in no_extra.err
    script = 'mount -t tmpfs none /dev && mknod /dev/null c 1 3 && exec "$@"'
    without_device = ["unshare", "-m", "sh", "-c", script, "sh"]
    done = subprocess.run([*without_device, *command.words(*words)], capture_output=True)
    assert done.returncode == 1 and b"modprobe fuse" in done.stderr


def test_other_users_get_in_only_if_they_are_allowed(nodes, mount):
    cid = nodes[0].add(b"shared")
    for flags, expected in (((), b""), (("--allow-other",), b"shared")):
        mounted = mount(nodes[0].repo, cid, *flags)
        # Only root may enter the folders above, so the other user starts beside the mount.
        mounted.folder.parent.chmod(0o755)
        reading = [shutil.which("cat"), f"mnt/{cid}"]
        done = subprocess.run(reading, cwd=mounted.folder.parent, user=54321, capture_output=True)
        assert done.stdout == expected
        mounted.terminate(), mounted.wait()


def test_a_mount_cannot_be_added_in_place_to_its_own_repo(nodes, mount):
    source, reader = nodes
    folder = mount(reader.repo, cid := source.add(LARGE)).folder
    assert "from itself" in command.shoal(reader.repo, "add", "--in-place", folder, code=2).err
    assert reader.add(folder / cid) == cid


def test_a_name_that_ends_in_white_space_is_not_taken_for_its_neighbour(nodes, mount, tmp_path):
    cid = nodes[0].add(write_tree(tmp_path / "data", {"a": b"first", "a\t": b"second"}))
    assert read_tree(mount(nodes[0].repo, f"{cid}/a\t").folder) == {"a\t": b"second"}


def test_a_guest_mounts_with_no_daemon(mount, tmp_path):
    with Cluster() as cluster:
        host = cluster.add_node("--private")
        host.run("publish", write_tree(tmp_path / "data", {"a": LARGE}))
        folder = mount(tmp_path / "guest", "data", f"--join={host.json('invite')['invite']}").folder
        assert read_tree(folder) == {"a": LARGE} and not (tmp_path / "guest/swarm.key").exists()


@pytest.mark.parametrize("kind", ["Node", "Client", "BlockingNode", "BlockingClient"])
async def test_python_mounts_for_the_length_of_a_block(nodes, tmp_path, kind):
    source, reader = nodes
    tree = {"large": LARGE, "sub": {"a": b"1"}}
    cid = source.json("publish", write_tree(tmp_path / "data", tree))["cid"]
    own = {"repo": tmp_path / "own", "bootstrap": [source.addr]}
    node = getattr(shoal, kind)(**(own if "Node" in kind else {"repo": reader.repo}))
    folder, reports = tmp_path / "mnt", []
    if "Blocking" in kind:
        with node:
            with node.mount("data", folder, progress=reports.append) as mounted:
                assert read_tree(folder) == tree
            with pytest.raises(NoSuchPath), node.mount("data/absent", folder):
                pass
            with pytest.raises(InvalidInput, match="not empty"), node.mount(cid, tmp_path):
                pass
    else:
        async with node, node.mount("data", folder, progress=reports.append) as mounted:
            assert await asyncio.to_thread(read_tree, folder) == tree
    assert mounted == shoal.Mounted(cid=cid, path=str(folder))
    assert reports and not folder.exists()


def test_closing_the_node_unmounts_quietly(tmp_path, caplog):
    with shoal.BlockingNode(tmp_path / "repo") as node, node.mount(node.add(b"x"), tmp_path / "m"):
        node.close()
        assert not (tmp_path / "m").exists()
    assert not caplog.records


async def test_cancelling_unmounts(nodes, tmp_path):
    cid, ready = nodes[0].add(b"x"), asyncio.Event()

    async def stay():
        async with shoal.Client(nodes[0].repo) as client, client.mount(cid, tmp_path / "mnt"):
            ready.set()
            await asyncio.Event().wait()

    staying = asyncio.create_task(stay())
    await ready.wait()
    staying.cancel()
    await asyncio.wait([staying])
    assert not (tmp_path / "mnt").exists()


def test_a_program_maps_its_own_nodes_files_and_its_death_unmounts(tmp_path):
    (tmp_path / "large").write_bytes(LARGE)
    program = """if True:
        import mmap, os, shoal
        with shoal.BlockingNode("repo") as node, node.mount(node.add("large"), "mnt") as mounted:
            with open(f"mnt/{mounted.cid}") as file:
                mapped = mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ)
            print(mapped[:] == open("large", "rb").read(), flush=True)  # It holds the GIL.
            os.kill(os.getpid(), 9)
    """
    words = [sys.executable, "-c", program]
    done = subprocess.run(words, cwd=tmp_path, env=command.environment(), capture_output=True)
    assert (done.stdout, done.stderr) == (b"True\n", b"")
    wait_for(lambda: not is_mounted(tmp_path / "mnt"), "the mount to go")
