"""The two promises to users of each release: its repos open, and its interface keeps working.

Facts are gathered from the release and from the checkout in the same way, and then compared.
"""

import random
import shutil
from contextlib import ExitStack
from pathlib import Path

import pytest

from shoal._discovery.invite import decode as decode_invite
from shoal_simnet import ClusterError
from shoal_simnet._real.process import wait_for
from tests.support.release import commands, installation, repos, routes
from tests.support.release.facts import broken
from tests.support.release.installation import RELEASES, Daemon
from tests.support.trees import read_tree, write_tree

pytestmark = pytest.mark.timeout(600)

CURRENT = installation.checkout()
INTROSPECT = Path(installation.__file__).with_name("introspect.py")


@pytest.fixture(scope="module", params=RELEASES)
def release(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    installed = installation.install(request.param, folder)
    origin = installed.script("-c", "import json, shoal; print(json.dumps(shoal.__file__))")
    assert Path(origin).is_relative_to(folder / "venv")
    yield installed
    shutil.rmtree(folder)


# Repos


@pytest.fixture(scope="module")
def old_repos(release, tmp_path_factory):
    """A folder with the repos `stopped` and `killed`, their targets, and the release's facts."""
    folder = tmp_path_factory.mktemp("repos")
    (folder / "stopped").mkdir()
    (folder / "stopped/config.toml").write_text(repos.CONFIG)
    with Daemon(release, folder / "stopped", "--private") as node:
        targets = repos.fill(node, folder)
        wait_for(lambda: not node.json("peers")["peers"], "the peer to leave")
        node.restart()  # Others' listings are saved a moment later, or at a stop.
        targets["last file"] = node.add(b"acknowledged just before the end")
        facts = repos.repo_facts(node, targets)
        with node.paused():
            shutil.copytree(node.repo, folder / "killed")
        node.stop()
    assert {*targets, "listing theirs cid", "key site name", "setting quota"} <= facts.keys()
    return folder, targets, facts


@pytest.mark.parametrize("ending", ["stopped", "killed"])
def test_a_releases_repo_opens_whole(old_repos, ending, tmp_path):
    folder, targets, before = old_repos
    with Daemon(CURRENT, shutil.copytree(folder / ending, tmp_path / "repo")) as node:
        after = repos.repo_facts(node, targets)
        assert broken(before, after) == []
        assert "listing withdrawn cid" not in after
        assert node.json("name", "publish", targets["file"], "--key", "site")["sequence"] == 2
        node.run("gc")
        assert node.json("fsck")["ok"]
        for what, source in [("folder", "tree"), ("in-place folder", "in-place")]:
            node.run("get", targets[what], "-o", tmp_path / source)
            assert read_tree(tmp_path / source) == read_tree(folder / source)


def test_the_check_of_a_repo_notices_what_is_lost(old_repos, tmp_path):
    folder, targets, before = old_repos
    lost = shutil.ignore_patterns("config.toml", "keys", "catalogue", "identity.key")
    with Daemon(CURRENT, shutil.copytree(folder / "stopped", tmp_path / "r", ignore=lost)) as node:
        node.run("pin", "rm", targets["expiring file"])
        node.run("gc")
        found = "\n".join(broken(before, repos.repo_facts(node, targets)))
    for words in ("identity:", "setting quota", "key site", "listing report", "cached file: gone"):
        assert words in found
    assert f"pin {targets['expiring file']} expires: gone" in found


# The interface


def facts_in(outcomes):
    return {fact: value for outcome in outcomes.values() for fact, value in outcome.facts.items()}


def served_facts(version, requests, folder):
    with Daemon(version, folder / "repo") as node:
        return routes.route_facts(node, requests, folder / "tree") | routes.metric_facts(node)


@pytest.fixture(scope="module")
def declared(release):
    return release.script(INTROSPECT)


@pytest.fixture(scope="module")
def reported(release, tmp_path_factory):
    return commands.run_commands(release, release, tmp_path_factory.mktemp("reported"))


@pytest.fixture(scope="module")
def served(release, tmp_path_factory):
    """The requests that the release takes, and the facts of its answers."""
    with Daemon(release, tmp_path_factory.mktemp("routes") / "repo") as node:
        requests = routes.requests_of(node)
    return requests, served_facts(release, requests, tmp_path_factory.mktemp("served"))


def test_public_names_parameters_commands_and_flags_are_still_there(declared):
    assert broken(declared, CURRENT.script(INTROSPECT)) == []


def test_every_command_with_json_is_run_here(declared, reported):
    succeeded = [
        line for line, (facts, _) in reported.items() if facts[f"`{line}` exits with"] == 0
    ]
    lines = [f"`shoal {line} " for line in (*succeeded, *commands.FOREGROUND)]
    for fact, kind in declared.items():
        if kind == "command" and fact.startswith("`shoal ") and f"{fact} --json" in declared:
            assert any(line.startswith(fact[:-1] + " ") for line in lines), fact


def test_json_keys_exit_codes_cids_and_settings_are_still_there(reported, tmp_path):
    now = commands.run_commands(CURRENT, CURRENT, tmp_path)
    assert broken(facts_in(reported), facts_in(now)) == []


def test_the_ready_lines_keep_their_keys(release, tmp_path_factory):
    before, after = (
        commands.foreground_facts(version, tmp_path_factory.mktemp("ready"))
        for version in (release, CURRENT)
    )
    assert broken(before, after) == []


def test_routes_and_metrics_are_still_there(served, tmp_path):
    requests, before = served
    assert broken(before, served_facts(CURRENT, requests, tmp_path)) == []


# A file of release 0.1.0, a change to it, and what the comparison must then say.
BREAKS = [
    ("__init__.py", '    "Provider",\n', "", "shoal.Provider: gone"),
    ("errors.py", "(ShoalError, ValueError)", "(ShoalError)", "extends ValueError: gone"),
    ("errors.py", '"repo_busy"', '"busy"', "RepoBusy has the code: was 'repo_busy'"),
    ("_api/blocking.py", "    gc = ", "    collect = ", "BlockingNode.gc: gone"),
    ("_api/calls.py", "timeout: float = 10.0", "timeout: float = 9.0", "files(timeout) default"),
    ("_api/calls.py", "self, cid: str) ->", "self, *, cid: str) ->", "unpin(cid) position: gone"),
    ("_api/calls.py", "def pins(self)", "def pins(self, kind)", "pins requires: kind too"),
    ("_api/results.py", "    agent: str\n", "", "shoal.Peer.agent: gone"),
    ("_settings.py", "connections: int = 600", "connections: int = 60", "max_connections default"),
    ("_cli/app.py", " config completion", " config", "`shoal completion`: gone"),
    ("_cli/options.py", '"-f", "--force"', '"--force"', "`shoal get` -f: gone"),
    ("_cli/app.py", '"not_found": 3', '"not_found": 1', "exits with: was 3, is 1"),
    ("_operations/network.py", '"outbound":', '"dialled":', "JSON.peers[].outbound: gone"),
    ("_gateway/server.py", '"/manifest": m', '"/chunks": m', "GET /manifest?cid={file}: gone"),
    ("_gateway/routing.py", '"peers": (', '"peer": (', "GET /routing/v1/peers/{name}: gone"),
    ("_control/metrics.py", '"dht_lookups"', '"lookups"', "metric shoal_dht_lookups_total"),
]


def test_the_checks_of_the_interface_notice_each_kind_of_break(
    release, declared, reported, served, tmp_path_factory, request
):
    if request.node.callspec.params["release"] != "0.1.0":
        pytest.skip("the breaks are written for release 0.1.0")
    folder = tmp_path_factory.mktemp
    package = shutil.copytree(release.source / "node/shoal", folder("changed") / "shoal")
    for name, old, new, _ in BREAKS:
        text = (package / name).read_text()
        assert old in text, old
        (package / name).write_text(text.replace(old, new))
    changed = release._replace(env=release.env | {"PYTHONPATH": str(package.parent)})
    requests, answers = served
    found = [
        *broken(declared, changed.script(INTROSPECT)),
        *broken(facts_in(reported), facts_in(commands.run_commands(changed, changed, folder("a")))),
        *broken(answers, served_facts(changed, requests, folder("b"))),
    ]
    assert [words for *_, words in BREAKS if not any(words in line for line in found)] == []


# Old and new together


def trade(source, sink, folder, timeout=60):
    """By CID, by a published name and by an IPNS name."""
    tree = {"weights": random.Random(source.peer_id).randbytes(2_500_000), "notes": {"a": b"1"}}
    cid = source.add(write_tree(folder, tree), "--publish")
    sink.run("get", cid, "-o", folder.with_suffix(".copy"), "--timeout", timeout)
    assert read_tree(folder.with_suffix(".copy")) == tree
    assert (folder.name, cid) in [(f["name"], f["cid"]) for f in sink.json("files")["files"]]
    name = source.json("name", "publish", cid)["name"]
    assert sink.json("name", "resolve", name)["value"] == f"/ipfs/{cid}"
    return cid, tree


@pytest.mark.parametrize("founder", ["old", "new"])
def test_an_old_and_a_new_node_trade_in_one_private_swarm(release, founder, tmp_path):
    inviting, invited = (release, CURRENT) if founder == "old" else (CURRENT, release)
    with Daemon(inviting, tmp_path / "first", "--private") as first:
        invite = first.json("invite")["invite"]
        with Daemon(invited, tmp_path / "second", "--join", invite) as second:
            assert second.json("status")["private"]
            trade(second, first, tmp_path / "up")
            cid, tree = trade(first, second, tmp_path / "down")
        invited.command(
            tmp_path / "guest", "get", cid, "--join", invite, "-o", tmp_path / "g"
        ).run()
        assert read_tree(tmp_path / "g") == tree


def test_an_old_node_takes_an_invite_that_names_a_member_as_relay(release, tmp_path):
    with Daemon(CURRENT, tmp_path / "server", "--private") as server:
        flags = "--join", server.json("invite")["invite"], "--relay", server.addr
        with Daemon(CURRENT, tmp_path / "new", *flags) as new:
            word = new.json("invite")["invite"]
            assert "/p2p-circuit/" in decode_invite(word).addrs[-1]
            with Daemon(release, tmp_path / "old", "--join", word) as old:
                trade(new, old, tmp_path / "tree")


def test_the_check_of_trade_fails_between_two_swarms(release, tmp_path):
    with (
        Daemon(release, tmp_path / "first", "--private") as first,
        Daemon(CURRENT, tmp_path / "second", "--private", "--bootstrap", first.addr) as second,
        pytest.raises(ClusterError, match="exited with 3"),
    ):
        trade(first, second, tmp_path / "tree", timeout=1)


@pytest.mark.parametrize("daemon", ["old", "new"])
def test_a_command_works_with_the_other_versions_daemon_or_says_why_not(
    release, reported, daemon, tmp_path
):
    command, owner = (CURRENT, release) if daemon == "old" else (release, CURRENT)
    for line, (facts, stderr) in commands.run_commands(command, owner, tmp_path).items():
        refused = facts[f"`{line}` exits with"] != 0 and "restart the daemon" in stderr.lower()
        assert refused or broken(reported[line].facts, facts) == [], stderr


def test_a_released_swarm_is_upgraded_and_closed_and_keeps_its_old_and_absent_nodes(
    release, tmp_path
):
    def start(version, name, *flags):
        return running.enter_context(Daemon(version, tmp_path / name, *flags))

    def upgrade(node):
        node.installation = CURRENT
        node.restart()

    with ExitStack() as running:
        first = start(release, "first", "--private")
        old_invite = first.json("invite")["invite"]
        stays_old, absent, stolen = (start(release, it, "--join", old_invite) for it in "abc")
        wait_for(lambda: len(first.json("peers")["peers"]) == 3, "all to connect")
        absent.stop()
        for node in (first, stolen):
            upgrade(node)
        new = start(CURRENT, "new", "--join", old_invite)
        cid, tree = trade(first, new, tmp_path / "open")
        first.run("members", "remove", stolen.peer_id)

        upgrade(absent)
        for node in (stays_old, absent):
            trade(first, node, tmp_path / f"to-{node.repo.name}")
        stays_old.stop()  # It would pass the content on.
        with pytest.raises(ClusterError, match="exited with 3"):
            stolen.run("ls", cid, "--timeout=2")
        with pytest.raises(ClusterError, match="old invite, is no longer enough"):
            start(CURRENT, "late", "--join", old_invite)
        late = start(release, "late-old", "--join", first.json("invite")["invite"])
        with pytest.raises(ClusterError, match="exited with 3"):
            late.run("ls", cid, "--timeout=2")
        first.run("members", "add", late.peer_id)
        late.restart()
        late.run("get", cid, "-o", tmp_path / "late-copy")
        assert read_tree(tmp_path / "late-copy") == tree
