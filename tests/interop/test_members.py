"""Members and invites with real daemons: every way back in is refused, and the rest goes on."""

import json
import os
import pty
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

import shoal as api
from shoal.errors import InvalidInput, ShoalWarning
from shoal_protocol.wire.pnet import parse_swarm_key
from shoal_simnet import ClusterError, ShoalProcess
from shoal_simnet._real.process import wait_for
from shoal_simnet._scenarios.members import members
from shoal_simnet._sim import simulate
from tests.support.command import LOOPBACK, shoal, start
from tests.support.internet import checks_of, circuits_of, invite_of, path_to


@pytest.fixture
def daemon(tmp_path):
    """Starts a daemon with that name, and a repo of that name."""
    with ExitStack() as exits:

        def run(name, *flags):
            node = ShoalProcess(tmp_path / name, flags=[f"--name={name}", *flags])
            exits.callback(node.kill)
            node.start()
            return node

        yield run


@pytest.fixture
def trio(daemon):
    """The server, the gpu and the laptop, connected, and the invite that the last two used."""
    server = daemon("server", "--private")
    word = invite_of(server)
    nodes = server, daemon("gpu", f"--join={word}"), daemon("laptop", f"--join={word}")
    for node in nodes:
        wait_for(lambda node=node: names_at(node) == ["gpu", "laptop", "server"], "one roster")
    return *nodes, word


def names_at(node):
    return sorted(it["name"] or it["id"] for it in node.json("members")["members"])


def cannot_read(node, cid):
    return shoal(node.repo, "cat", cid, "--timeout=2", code=3).err


def failure_to_join(repo, word):
    ports = f"--listen={LOOPBACK}", "--http=127.0.0.1:0"
    error = shoal(repo, "daemon", *ports, "--join", word, code=2, timeout=60).err
    assert not (repo / "swarm.key").exists()
    return error


def test_a_removed_machine_gets_no_block_lookup_name_or_circuit(trio):
    server, gpu, laptop, _ = trio
    done = gpu.json("members", "remove", "laptop")
    assert ([it["name"] for it in done["told"]], done["not_told"]) == (["server"], [])
    assert "only its members" in done["warnings"][0]
    assert path_to(server, laptop) is path_to(gpu, laptop) is None
    cid = server.add(b"after the theft", "--publish", "--name=secret", "--wait")
    assert gpu.read(cid) == b"after the theft"
    for _ in ("running", "restarted"):
        assert "removed from the swarm by gpu" in cannot_read(laptop, cid)
        shoal(laptop.repo, "providers", cid, "--timeout=2", code=3)
        assert "secret" not in [it["name"] for it in laptop.json("files")["files"]]
        circuit = f"{server.addr}/p2p-circuit/p2p/{gpu.peer_id}"
        assert "has been removed" in shoal(laptop.repo, "connect", circuit, code=3).err
        assert "has been removed" in shoal(laptop.repo, "publish", __file__).err
        assert "nothing was changed" in shoal(laptop.repo, "members", "add", "laptop", code=2).err
        assert checks_of(laptop, "members")[0]["status"] == "fail"
        for node in (server, gpu, laptop):
            node.kill()
            node.start()
        shoal(laptop.repo, "connect", server.addr, code=3)
    server.run("members", "add", "laptop")
    assert laptop.read(cid) == b"after the theft"


def test_no_new_identity_gets_in_with_the_key_an_old_invite_or_one_of_its_own(
    trio, daemon, tmp_path
):
    server, gpu, laptop, used = trio
    unused, its_own = gpu.json("invite", "--once")["invite"], invite_of(laptop)
    server.run("members", "remove", laptop.peer_id)
    cid = server.add(b"after the theft")
    for number, word in enumerate([used, unused]):
        assert "no longer valid" in failure_to_join(tmp_path / f"new{number}", word)
        guest = shoal(tmp_path / "guest", "get", cid, "--join", word, "-o", "-", code=2)
        assert "no longer valid" in guest.err
    members = f"--bootstrap={server.addr}", f"--bootstrap={gpu.addr}"
    disguises = [
        daemon("key", f"--swarm-key={laptop.repo}/swarm.key", *members),
        daemon("early", f"--join={its_own}", *members),
        daemon("late", f"--join={invite_of(laptop)}", *members),
    ]
    laptop.run("id", "--rotate")
    laptop.restart()
    for disguise in (*disguises, laptop):
        cannot_read(disguise, cid)
        assert "is not one" in shoal(disguise.repo, "connect", gpu.addr, code=3).err
    assert names_at(server) == names_at(gpu) == ["gpu", "server"]
    assert daemon("new", f"--join={invite_of(gpu)}").read(cid) == b"after the theft"


def test_the_first_machine_is_removed_without_a_daemon_and_one_that_was_away_learns_of_it(trio):
    server, gpu, laptop, _ = trio
    for node in (gpu, laptop):
        node.stop()
    assert [it["name"] for it in gpu.json("members", "remove", "server")["not_told"]] == ["laptop"]
    gpu.start()
    laptop.start()
    wait_for(lambda: laptop.json("members")["removed"], "the laptop to hear")
    assert "removed from the swarm by gpu" in cannot_read(server, laptop.add(b"new"))
    assert gpu.read(laptop.add(b"new")) == b"new"


def test_a_one_time_invite_admits_one_of_two_that_start_together(daemon, tmp_path):
    server = daemon("server", "--private")
    word = server.json("invite", "--once")["invite"]

    def outcome(name):
        try:
            return daemon(name, f"--join={word}") and "joined"
        except ClusterError as error:
            return "used already" in str(error) and "refused"

    with ThreadPoolExecutor() as pool:
        assert sorted(pool.map(outcome, ["one", "two"])) == ["joined", "refused"]
    server.kill()
    server.start()
    assert "used already" in failure_to_join(tmp_path / "three", word)
    assert len(names_at(server)) == 2
    assert "the invite is empty" in failure_to_join(tmp_path / "four", "")


def test_a_guest_fetches_from_any_member_unlisted_until_its_invite_expires(trio, tmp_path):
    server, gpu, _, _ = trio
    cid = gpu.add(b"only on the gpu", "--wait")
    word = server.json("invite", "--expires=1h")["invite"]
    assert shoal(tmp_path / "guest", "get", cid, "--join", word, "-o", "-").out == "only on the gpu"
    assert server.json("status")["blocks"] == 0
    assert names_at(server) == names_at(gpu) == ["gpu", "laptop", "server"]
    brief = server.json("invite", "--expires=1s")
    wait_for(lambda: server.json("members")["members"][0]["last_seen"] > brief["expires"], "expiry")
    assert "has expired" in failure_to_join(tmp_path / "late", brief["invite"])


def test_names_are_shown_and_taken_and_a_follower_drops_a_removed_publisher(trio, tmp_path):
    server, gpu, laptop, _ = trio
    for node in (server, laptop):
        (folder := tmp_path / f"{node.repo.name}-data").mkdir()
        (folder / "who").write_text(node.repo.name)
        cid = node.json("publish", folder, "data", "--wait")["cid"]
    assert "laptop (12D3" in shoal(gpu.repo, "pull", "data", tmp_path / "copy", code=2).err
    assert gpu.json("pull", "data", tmp_path / "copy", "--publisher=laptop")["cid"] == cid
    assert "laptop" in [it["name"] for it in gpu.json("providers", cid)["providers"]]
    assert sorted(line.split()[-1] for line in gpu.run("peers").splitlines()) == [
        b"laptop",
        b"server",
    ]
    assert gpu.json("connect", "server")["id"] == server.peer_id
    assert gpu.run("cat", f"{cid}/who", "--from=laptop") == b"laptop"
    with start(gpu.repo, "pull", "data", tmp_path / "copy", "--follow") as follower:
        try:
            follower.stdout.readline()
            server.run("members", "remove", "laptop")
            assert b"has been removed from the swarm" in follower.stderr.readline()
        finally:
            follower.terminate()
    assert [it["publisher_name"] for it in gpu.json("files")["files"]] == ["server"]
    gpu.run("pull", "data", tmp_path / "copy", "--publisher=server", "--force")
    assert (tmp_path / "copy/who").read_text() == "server"


def test_a_guest_that_follows_a_removed_publisher_takes_no_more_versions(trio, tmp_path):
    server, _, laptop, word = trio
    (folder := tmp_path / "data").mkdir()
    (folder / "run.sh").write_text("good")
    laptop.run("publish", folder, "--wait")
    command = "pull", "data", tmp_path / "copy", "--follow", "--join", word
    with start(tmp_path / "guest", *command, env={"SHOAL_LISTEN": LOOPBACK}) as follower:
        try:
            follower.stdout.readline()
            server.run("members", "remove", "laptop")
            assert b"no longer valid" in follower.stderr.readline()
            (folder / "run.sh").write_text("bad")
            laptop.run("publish", folder)
            assert b"is out of reach: the invite is no longer valid" in follower.stderr.readline()
            assert laptop.json("peers")["peers"] == []
        finally:
            follower.terminate()
    assert (tmp_path / "copy/run.sh").read_text() == "good"


def test_a_name_outlives_its_flag_and_a_clone_keeps_its_place_with_a_new_id(trio, tmp_path):
    server, gpu, _, _ = trio
    server.run("invite", "--revoke")
    gpu.stop()
    clone = ShoalProcess(shutil.copytree(gpu.repo, tmp_path / "clone"))
    assert clone.json("id")["name"] == "gpu"
    clone.run("id", "--rotate")
    try:
        clone.start()
        assert clone.read(server.add(b"for members")) == b"for members"
    finally:
        clone.kill()


@pytest.mark.parametrize(("answer", "code"), [("n", 1), ("y", 0)])
def test_a_terminal_is_asked_before_the_swarm_is_closed(daemon, answer, code):
    server = daemon("server", "--private")
    keyboard, terminal = pty.openpty()
    with start(server.repo, "invite", "--once", stdin=terminal, stderr=terminal) as command:
        shown = b""
        while b"Go on?" not in shown:
            shown += os.read(keyboard, 4096)
        os.write(keyboard, f"{answer}\n".encode())
        assert command.wait() == code
    for each in (keyboard, terminal):
        os.close(each)
    assert b"only its members: server." in shown
    assert server.json("members")["closed"] == (answer == "y")


def test_python_has_the_same(trio, tmp_path):
    server, gpu, _, _ = trio
    with api.BlockingClient(server.repo) as client, pytest.warns(ShoalWarning) as warned:
        client.remove_member("laptop")
        word = client.invite(once=True, expires=60)
        with api.BlockingNode(tmp_path / "py", join=word, name="py", listen=[LOOPBACK]) as node:
            first, *others = node.members()
        client.add_member("laptop")
        client.revoke_invites()
    assert "only its members" in str(warned[0].message)
    assert (first.name, first.invited_by) == ("py", server.peer_id)
    assert [(it.id, it.online) for it in others] == [(gpu.peer_id, True), (server.peer_id, True)]
    with pytest.raises(InvalidInput, match="used already"):
        api.BlockingNode(tmp_path / "again", join=word, listen=[LOOPBACK]).start()


def test_kubo_stays_in_by_its_id_and_a_new_one_must_be_added(trio, make_kubo):
    server, gpu, _, _ = trio
    swarm_key = parse_swarm_key((server.repo / "swarm.key").read_bytes())
    early = make_kubo(swarm_key=swarm_key, bootstrap=[server.addr])
    wait_for(lambda: early.peer_id in names_at(gpu), "Kubo to be listed")
    warnings = server.json("members", "remove", "laptop")["warnings"]
    assert early.peer_id in warnings[0] and "go on serving" in warnings[1]
    assert early.read(gpu.add(b"for members")) == b"for members"

    late, cid = make_kubo(swarm_key=swarm_key), server.add(b"on the server alone")

    def reads(kubo):
        subprocess.run(kubo.command("swarm", "connect", server.addr).words, **options(kubo))
        cat = kubo.command("--timeout=2s", "cat", cid)
        return subprocess.run(cat.words, **options(kubo)).stdout == b"on the server alone"

    def options(kubo):
        return {"env": kubo.command().env, "capture_output": True}

    assert not reads(late)
    assert f"shoal members add {late.peer_id}" in server.log()
    gpu.run("members", "add", late.peer_id)
    wait_for(lambda: reads(late), "the new Kubo to be admitted")
    gpu.run("members", "remove", early.peer_id)
    assert path_to(server, early) is None


def test_an_invite_leads_through_a_relay_in_a_closed_swarm(internet, tmp_path):
    """Through a member, and through `shoal relay`. No router lets a hole punch through."""
    server, relay = internet.shoal(internet.machine(), "--private"), internet.relay()
    server.run("invite", "--revoke")
    for flags in ([], [f"--relay={relay.string}"]):
        inviter = internet.member(internet.home("symmetric").machine(), server, *flags)
        wait_for(lambda inviter=inviter: circuits_of(inviter), "a reservation")
        cid = inviter.add(os.urandom(100))
        if flags:
            server.stop()
            inviter.restart()
        word = json.loads(inviter.run("invite", "--once", "--json"))["invite"]
        newcomer = internet.shoal(internet.home("symmetric").machine(), f"--join={word}")
        assert newcomer.read(cid) == inviter.read(cid)
        assert path_to(newcomer, inviter)["relayed"]


def test_the_simulation_meets_its_targets_at_a_small_size():
    outcome = simulate(lambda sim: members(sim, members=30))
    assert [target for target, met in outcome.targets.items() if not met] == [], outcome.figures
    assert outcome.figures["admitted_until_heard"] > 0
