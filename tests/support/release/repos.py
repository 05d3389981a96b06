"""A repo with everything that a node keeps, and what a version finds in it."""

import json
import random
import urllib.request
from hashlib import sha256

from tests.support.release.installation import Daemon
from tests.support.trees import sharded, write_tree

CONFIG = 'quota = "5GB"\nprovide = "entries"\nhttp_hosts = ["files.example"]\n'


def fill(node, folder):
    """Gives the targets that it now holds, by what they are."""
    data = random.Random(9).randbytes
    tree = {"café": data(1_500_000), "empty": b"", "link": "café", "many": sharded()}
    in_place = write_tree(folder / "in-place", {"a": data(1_200_000), "b": data(10)})
    upload = urllib.request.Request(f"{node.http}/upload", data(100), {"X-Filename": "up.bin"})
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(upload) as answer:
        manifest = json.load(answer)["manifest"]
    targets = {
        "file": node.add(data(2_500_000), "--name", "report", "--publish"),
        "folder": node.add(write_tree(folder / "tree", tree), "--preserve"),
        "in-place folder": node.add(in_place, "--in-place"),
        "expiring file": node.add(data(300_000), "--profile", "unixfs-v0-2015", "--ttl", "30d"),
        "manifest": manifest,
    }
    node.add(data(10), "--name", "withdrawn", "--publish")
    node.run("unpublish", "withdrawn")
    node.run("key", "gen", "site")
    with Daemon(
        node.installation, folder / "peer", "--join", node.json("invite")["invite"]
    ) as peer:
        targets["cached file"] = peer.add(data(1_100_000), "--name", "theirs", "--publish")
        node.read(targets["cached file"])
        for target in ("file", "folder"):
            name = node.json("name", "publish", targets[target], "--key", "site")["name"]
        node.run("files")  # It learns the peer's entry for what it has cached.
    return targets | {"name": f"/ipns/{name}"}


def repo_facts(node, targets):
    """What a daemon with no peers reports of its repo. Each target's CAR has all its blocks."""
    facts = {"identity": node.peer_id, "swarm key": (node.repo / "swarm.key").read_text()}
    facts["is private"] = node.json("status")["private"]
    for what, target in targets.items():
        export = ("car", "export", target, "--timeout", "2", "-o", node.repo.with_suffix(".car"))
        if not node.installation.run(node.repo, *export, "--force").returncode:
            facts[what] = sha256(export[-1].read_bytes()).hexdigest()
    for what, command, key in [("pin", "pin ls", "cid"), ("key", "key list", "key")]:
        for item in node.json(*command.split())[f"{what}s"]:
            facts |= {f"{what} {item[key]} {field}": repr(item[field]) for field in item}
    for item in node.json("files")["files"]:
        facts |= {f"listing {item['name']} {field}": repr(item[field]) for field in item}
    for name, setting in node.json("config")["settings"].items():
        if "config.toml" in setting["source"]:
            facts[f"setting {name}"] = setting["value"]
    return facts
