"""Runs every command of one installation on a repo of another, and notes what each reports."""

import json
import random
import subprocess
from contextlib import ExitStack
from typing import NamedTuple

from tests.support.command import LOOPBACK, NOBODY_HAS
from tests.support.release.facts import json_facts
from tests.support.release.installation import Daemon
from tests.support.trees import read_tree, write_tree

TREE = {"big.bin": random.Random(5).randbytes(2_500_000), "sub": {"a.txt": b"text", "none": {}}}

# No line depends on another's success. Names in braces, and the input files, come from `_prepare`.
LINES = (
    "id",
    "status",
    "config",
    "doctor",
    "add tree",
    "add tree --profile unixfs-v0-2015 --only-hash",
    "add tree/big.bin --publish --ttl 1d --name big",
    "get {cid} -o fetched",
    "get --name listed -o by-name",
    "ls {cid}",
    "stat {cid}/big.bin",
    "manifest {cid}/big.bin",
    "pin add {cid}/sub --name sub --ttl 1h",
    "pin ls",
    "pin rm {spare}",
    "car export {cid} -o out.car",
    "car import in.car",
    "proof make {cid}/big.bin --offset 1MiB -o out.proof",
    "proof verify in.proof {cid}/big.bin",
    "key gen new",
    "key list",
    "key ls",
    "key rename first renamed",
    "key export second -o out.key",
    "key import copy in.key",
    "key rm second",
    "name publish {cid}",
    "name resolve {name}",
    "connect {peer}",
    "peers",
    "providers {cid}",
    "invite",
    "dashboard",
    "files",
    "unpublish listed",
    "gc",
    "fsck",
    "fsck --repair",
    "ls {cid}/nothing",
    "stat not-a-cid",
    f"stat {NOBODY_HAS} --timeout 0.1",
)
FOREGROUND = (
    f"daemon --listen {LOOPBACK} --http 127.0.0.1:0",
    f"share tree --listen {LOOPBACK}",
)


class Outcome(NamedTuple):
    facts: dict
    stderr: str


def run_commands(commands, owner, folder):
    """The outcome of each line, run by `commands` on a repo and a daemon of `owner`."""
    write_tree(folder / "tree", TREE)
    with ExitStack() as running:
        peer = running.enter_context(Daemon(owner, folder / "peer", "--private"))
        invite = peer.json("invite")["invite"]
        node = running.enter_context(Daemon(owner, folder / "repo", "--join", invite))
        names = _prepare(node, folder) | {"peer": peer.addr}
        return {line: _run(commands, folder, line, names) for line in LINES}


def foreground_facts(installation, folder):
    """Of the commands that print one line once they are ready, and then run on."""
    write_tree(folder / "tree", TREE)
    facts = {}
    for line in FOREGROUND:
        words = installation.command("repo", *line.split(), "--json").words
        env = installation.env | {"TMPDIR": str(folder)}
        with subprocess.Popen(words, env=env, cwd=folder, stdout=subprocess.PIPE) as process:
            try:
                facts |= json_facts(f"`{line}` JSON", json.loads(process.stdout.readline()))
            finally:
                process.kill()
    return facts


def _prepare(node, folder):
    cid = node.add(folder / "tree")
    node.add(folder / "tree/sub/a.txt", "--publish", "--name", "listed")
    node.run("car", "export", cid, "-o", folder / "in.car")
    node.run("proof", "make", f"{cid}/big.bin", "-o", folder / "in.proof")
    for key in ("first", "second"):
        node.run("key", "gen", key)
    node.run("key", "export", "first", "-o", folder / "in.key")
    name = node.json("name", "publish", cid)["name"]
    return {"cid": cid, "spare": node.add(b"spare"), "name": name}


def _run(commands, folder, line, names):
    words = line.format(**names).split()
    done = commands.run("repo", *words, "--json", cwd=folder)
    assert "Traceback" not in done.stderr, f"`{line}`: {done.stderr}"
    last = (done.stdout or done.stderr).strip().rpartition("\n")[2]
    document = json.loads(last) if last.startswith("{") else {}
    facts = {f"`{line}` exits with": done.returncode} | json_facts(f"`{line}` JSON", document)
    for key in ("error", "cid"):
        if key in document:
            facts[f"`{line}` {key}"] = document[key]
    if line == "config":
        settings = document.get("settings", {}).items()
        defaults = ((name, each) for name, each in settings if each["source"] == "default")
        facts |= {f"setting {name} default": repr(each["value"]) for name, each in defaults}
    if words[0] == "get" and not done.returncode:
        expected = TREE["sub"]["a.txt"] if "--name" in words else TREE
        facts[f"`{line}` wrote the content"] = read_tree(folder / words[-1]) == expected
    return Outcome(facts, done.stderr)
