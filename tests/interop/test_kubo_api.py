"""The real `ipfs` command, sent to Kubo and to Shoal's RPC API."""

import gzip
import json
import os
import random
import re
import shlex
import shutil
import subprocess
import tarfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from string import Template

import pytest

from shoal._http.kubo.commands import ENDPOINTS
from shoal_protocol.formats import Block, Cid, car, dagcbor
from shoal_protocol.formats.cid import DAG_CBOR, RAW
from shoal_protocol.formats.multihash import SHA2_256
from shoal_protocol.wire import PrivateKey
from shoal_simnet._real.kubo import ipfs_command
from shoal_simnet._real.process import started
from shoal_simnet._real.shoal import ShoalProcess

SCRIPT = Path(__file__).with_name("kubo_commands.txt")
MANUAL = Path(__file__).parents[2] / "docs" / "kubo.md"
LINE = re.compile(
    r"(?:(?P<name>[A-Z0-9]+) = |(?P<mark>!!|!|~) |differs (?P<word>\S+) (?P<codes>\d \d) )?"
    r"(?P<command>.*?)(?: <<< (?P<text>.*))?"
)
IDENTIFIER = re.compile(rb"\b(?:Qm|ba|k[0-9])\w{40,}")
KEY = re.compile(rb"k51\w{50,}")
LONG = "n" * 220
MTIME_NS = 1_600_000_000_123_456_789


def write_inputs(folder):
    data = random.Random(1).randbytes(3_000_000)
    files = {
        "small.txt": b"hello, world\n",
        "empty": b"",
        "big.bin": data,
        "chunk.bin": data[:262144],
        "tree/a.txt": b"a\n",
        "tree/again.txt": b"a\n",
        "tree/.hidden": b"hidden",
        "tree/odd name +%20é.txt": b"odd",
        'tree/line\nand "quote"': b"odder",
        "tree/run.sh": b"#!/bin/sh\n",
        "tree/deep/er/medium.bin": data[:300_000],
        "tree/deep/a.txt": b"a\n",
        "tree/deep-er/nothing": b"",
        **{f"wide/{LONG}{index:04}": b"%d" % (index % 3) for index in range(1100)},  # Sharded.
        **archives(),
    }
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    for name in ("tree/hollow", "tree/deep/only/hollow", "got", "archives"):
        (folder / name).mkdir(parents=True)
    (folder / "tree/link").symlink_to("a.txt")
    (folder / "tree/run.sh").chmod(0o750)
    for path in folder.rglob("*"):
        os.utime(path, ns=(MTIME_NS, MTIME_NS), follow_symlinks=False)


def archives():
    def block(data, codec=RAW):
        return Block(Cid.of(data, codec, SHA2_256), data)

    def archive(*blocks):
        sections = (car.section_prefix(each) + each.data for each in blocks)
        return car.header([blocks[0].cid]) + b"".join(sections)

    leaf, other = block(b"a leaf"), block(b"another leaf")
    whole = archive(block(dagcbor.encode([other.cid]), DAG_CBOR), other)
    return {
        "whole.car": whole,
        "top.car": archive(block(dagcbor.encode([leaf.cid]), DAG_CBOR)),
        "leaf.car": archive(leaf),
        "cut.car": whole[:-3],
        "altered.car": whole[:-1] + b"!",
    }


class Side:
    """One daemon, with the folder in which `ipfs` runs for it."""

    def __init__(self, api, folder, variables):
        self.api, self.folder, self.variables = api, folder, dict(variables)
        self._keys = {}
        write_inputs(folder)

    def run(self, line):
        words = [Template(word).substitute(self.variables) for word in shlex.split(line["command"])]
        text = Template(line["text"] or "").substitute(self.variables).replace("\\n", "\n")
        command = ipfs_command(self.api, *words)
        done = subprocess.run(
            command.words,
            env=command.env,
            cwd=self.folder,
            input=text.encode(),
            capture_output=True,
            timeout=20,
        )
        if line["name"]:
            assert done.returncode == 0, (line[0], done.stderr)
            self.variables[line["name"]] = IDENTIFIER.findall(done.stdout)[-1].decode()
        output = KEY.sub(self._number_key, done.stdout)
        output = output.replace(self.variables["PEER_ADDR"].encode(), b"PEER_ADDR")
        if line["mark"] == "~":
            output = b"\n".join(sorted(output.splitlines()))
        return done.returncode, output, done.stderr

    def _number_key(self, match):
        """Each daemon makes its own keys, so they are compared by their order of appearance."""
        return b"KEY%d" % self._keys.setdefault(match[0], len(self._keys))

    def saved(self):
        """What `get` wrote. Only stored times can be compared: the others are the time of day."""
        found = {}
        for path in (self.folder / "got").rglob("*"):
            status = path.lstat()
            content = os.readlink(path) if path.is_symlink() else path.is_dir() or path.read_bytes()
            age = status.st_mtime_ns if status.st_mtime_ns <= MTIME_NS else "recent"
            found[str(path.relative_to(self.folder))] = (content, status.st_mode, age)
        for name in ("tree.tar", "packed.tar.gz"):
            with tarfile.open(self.folder / "archives" / name) as archive:
                found[name] = [(m.name, m.type, m.size, m.linkname) for m in archive]
        found["big.gz"] = gzip.decompress((self.folder / "archives/big.gz").read_bytes())
        return found


def disagreement(line, kubo, shoal):
    """What is wrong with the two results, if anything."""
    codes = f"{kubo[0]} {shoal[0]}"
    if line["word"]:
        differences = MANUAL.read_text().partition("## Differences")[2]
        if codes != line["codes"] or kubo[:2] == shoal[:2]:
            return "it does not differ in this way"
        return line["word"] not in differences and "the manual does not list it"
    if codes != ("1 1" if line["mark"] in ("!", "!!") else "0 0"):
        return "the exit codes"
    if kubo[1] != shoal[1]:
        unshared = set(kubo[1].splitlines()) ^ set(shoal[1].splitlines())
        return f"the output, in lines such as {repr(sorted(unshared))[:500]}"
    return line["mark"] == "!!" and kubo[2] != shoal[2] and "the message"


@pytest.fixture
def shoal(tmp_path):
    with started(ShoalProcess(tmp_path / "shoal", flags=["--api=127.0.0.1:0"])) as daemon:
        yield daemon


def test_ipfs_prints_the_same_for_kubo_and_for_shoal(make_kubo, shoal, tmp_path):
    lines = [text for text in SCRIPT.read_text().splitlines() if text and text[0] != "#"]
    problems = []
    # Each side gets its own copy of one peer, or they would find each other through it.
    peer, twin = ShoalProcess(tmp_path / "peer"), ShoalProcess(tmp_path / "twin")
    variables = {
        "LONG": LONG,
        "PEERS_FILE": peer.add(b"from a peer"),
        "PEERS_OTHER_FILE": peer.add(b"stays on the peer"),
        "NOBODY": str(PrivateKey(bytes(32)).peer_id),
    }
    shutil.copytree(peer.repo, twin.repo)
    with started(peer), started(twin), ThreadPoolExecutor(2) as threads:
        variables["PEER_ID"] = peer.peer_id
        sides = [
            Side(make_kubo().api, tmp_path / "for-kubo", variables | {"PEER_ADDR": peer.addr}),
            Side(shoal.api, tmp_path / "for-shoal", variables | {"PEER_ADDR": twin.addr}),
        ]
        for line in map(LINE.fullmatch, lines):
            results = list(threads.map(Side.run, sides, [line, line]))
            if problem := disagreement(line, *results):
                shown = (f"  {code} {error[-300:]}" for code, _, error in results)
                problems.append("\n".join([f"{line[0]}: {problem}", *shown]))
    assert not problems, "\n".join(problems)
    assert sides[0].saved() == sides[1].saved()
    assert "Traceback" not in shoal.log()


# The options that Shoal ignores: `ipfs` acts on them itself, or they cannot change the result.
IGNORED = {
    "add": "recursive dereference-args dereference-symlinks stdin-name hidden ignore "
    "ignore-rules-path quiet quieter inline-limit fast-provide-root",
    "block/put": "allow-big-block",
    "cat": "progress",
    "dag/export": "progress",
    "dag/import": "silent fast-provide-root allow-big-block",
    "dag/put": "allow-big-block",
    "files/stat": "format hash size",
    "get": "output progress",
    "id": "format",
    "key/list": "l",
    "key/ls": "l",
    "ls": "headers long human",
    "name/publish": "quieter allow-offline",
    "name/resolve": "dht-record-count stream",
    "pin/add": "fast-provide-root",
    "pin/ls": "quiet",
    "pin/update": "fast-provide-root",
    "repo/gc": "quiet stream-errors",
    "repo/stat": "human",
    "resolve": "dht-record-count dht-timeout",
    "routing/findprovs": "verbose",
    "version": "number commit repo all",
}


def test_no_option_of_kubos_is_overlooked(make_kubo):
    tree = json.loads(make_kubo(start=False).run("commands", "--flags", "--enc=json"))
    for path, endpoint in ENDPOINTS.items():
        command = tree
        for word in path.split("/"):
            [command] = [each for each in command["Subcommands"] if each["Name"] == word]
        options = [option["Names"] for option in command["Options"]]
        ignored = {names[0] for names in options if names[0] not in endpoint.names}
        assert ignored == set(IGNORED.get(path, "").split()), path
        for names in options:
            assert len({endpoint.names.get(name) for name in names}) == 1, (path, names)
