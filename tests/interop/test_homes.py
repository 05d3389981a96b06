"""Real daemons behind nftables routers. `shoal-simnet bench two-homes` does the same with 1 GiB."""

import os
import random
import re
import shlex
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from shoal_simnet._real.homes import received_bytes
from shoal_simnet._real.process import ClusterError, Command, resource_usage, wait_for
from shoal_simnet._real.shoal import shoal_command
from tests.support.internet import (
    Internet,
    checks_of,
    circuits_of,
    invite_of,
    is_direct,
    path_to,
)
from tests.support.trees import read_tree, write_tree

MIB = 1024 * 1024
CONTENT = random.Random(3).randbytes(24 * MIB)


def two_homes(internet, kind="ordinary", **settings):
    """A server that is a member, and two members with the same private address."""
    server = internet.shoal(internet.machine(), "--private")
    one = internet.member(internet.home().machine(), server, **settings)
    other = internet.member(internet.home(kind).machine(), server)
    assert one.machine.ip == other.machine.ip
    return server, one, other


@pytest.mark.parametrize("network", ["11.0.0.0/24", "203.0.113.0/24"], ids=["public", "reserved"])
def test_members_behind_ordinary_routers_end_up_direct(tmp_path, network):
    with Internet(tmp_path, network=network) as internet:
        server, one, other = two_homes(internet)
        wait_for(lambda: is_direct(one, other) and is_direct(other, one), "the punch")
        assert other.read(one.add(CONTENT)) == CONTENT
        assert received_bytes(server.machine) < len(CONTENT) / 20
        assert [check["found"] for check in checks_of(one, "paths")] == ["all direct"]
        wait_for(lambda: one.json("status")["reachability"] == "private", "a verdict")
        assert "port_mapping" in checks_of(one, "reachability")[0]["advice"]


def test_behind_a_symmetric_router_a_member_carries_it_all(internet):
    server, one, other = two_homes(internet, "symmetric")
    assert other.read(one.add(CONTENT)) == CONTENT
    assert path_to(other, one)["relayed"] and not path_to(other, server)["relayed"]
    assert server.json("status")["relayed_bytes"] > len(CONTENT)
    assert server.json("status")["blocks"] == 0
    assert b"1 direct, 1 relayed" in other.run("status")
    assert sorted(line.split()[-2] for line in other.run("peers").splitlines()) == [
        b"direct",
        b"relayed",
    ]
    wait_for(lambda: "no hole punch" in checks_of(other, "paths")[0]["advice"], "the cause")


@pytest.mark.parametrize("kind", ["ordinary", "symmetric", "resetting"])
def test_the_command_that_share_prints_works_at_another_home(internet, tmp_path, kind):
    relay = internet.relay()
    write_tree(tmp_path / "photos", {"large": CONTENT, "notes": {"a.txt": b"text"}})
    share = internet.share(
        internet.home().machine(), tmp_path / "photos", f"--relay={relay.string}"
    )
    (there := tmp_path / "there").mkdir()
    path = f"{os.path.dirname(sys.executable)}:{os.environ['PATH']}"
    subprocess.run(
        [*internet.home(kind).machine().prefix, *shlex.split(share.pasted)],
        env={"PATH": path, "HOME": str(tmp_path / "home")},
        cwd=there,
        check=True,
    )
    assert read_tree(there / "photos") == read_tree(tmp_path / "photos")
    assert "has connected through the relay" in share.log()
    assert ("connected directly now" in share.log()) == (kind != "symmetric")


def test_two_machines_behind_one_router_use_their_lan(internet):
    relay, home = internet.relay(), internet.home()
    one = internet.shoal(home.machine(), f"--relay={relay.string}")
    other = internet.shoal(home.machine())
    other.run("connect", circuits_of(one)[0])
    wait_for(lambda: is_direct(other, one), "a direct connection")
    assert path_to(other, one)["addr"].startswith("/ip4/192.168.1.2/")


def test_a_second_daemon_still_cannot_take_the_port(internet, tmp_path):
    _, one, other = two_homes(internet)
    wait_for(lambda: is_direct(one, other), "the punch")
    with pytest.raises(ClusterError, match="address already in use"):
        internet.shoal(one.machine)
    sharing = (
        "import socket; socket.create_server(('0.0.0.0', 4001), reuse_port=True)"  # As Kubo does.
    )
    with pytest.raises(ClusterError, match="Address already in use"):
        Command(*one.machine.prefix, sys.executable, "-c", sharing).run()


@pytest.mark.parametrize("relay_count", [1, 2], ids=["when it is back", "through another"])
def test_a_download_outlives_its_relay(internet, tmp_path, relay_count):
    relays = [internet.relay("--limit=6MiB") for _ in range(relay_count)]
    (tmp_path / "data").write_bytes(CONTENT)
    flags = [f"--relay={relay.string}" for relay in relays]
    share = internet.share(internet.home().machine(), tmp_path / "data", *flags)
    words = "get", share.cid, "--join", share.invite, "-o", tmp_path / "copy"
    get = shoal_command(internet.home("symmetric").machine(), tmp_path / "repo", *words)
    with ThreadPoolExecutor() as pool:
        getting = pool.submit(get.run)
        [busy] = wait_for(
            lambda: [it for it in relays if received_bytes(it.machine) > 6 * MIB], "the transfer"
        )
        busy.kill()
        if relay_count == 1:
            busy.start()
        getting.result()
    assert (tmp_path / "copy").read_bytes() == CONTENT
    assert sum(received_bytes(it.machine) for it in relays) < 1.3 * len(CONTENT)


@pytest.mark.parametrize("ip", ["192.168.1.77", "192.168.1.2"], ids=["new address", "the same"])
def test_a_laptop_that_is_carried_to_another_home_can_be_fetched_from(internet, ip):
    _, laptop, friend = two_homes(internet)
    wait_for(lambda: is_direct(friend, laptop), "the first punch")
    cid, cafe = laptop.add(CONTENT[:MIB]), internet.home()
    cafe.move_in(laptop.machine, ip)
    # Nothing is run on the laptop from here on, so it has to notice the change by itself.
    assert friend.run("cat", cid, "--timeout=20") == CONTENT[:MIB]
    wait_for(lambda: cafe.router.ip in path_to(friend, laptop)["addr"], "the second punch")


def test_a_full_relay_and_a_wrong_string_get_their_own_messages(internet, tmp_path):
    relay, home = internet.relay("--circuits=1"), internet.home("symmetric")
    founder = internet.shoal(internet.home().machine(), "--private", f"--relay={relay.string}")
    cid, invite = founder.add(b"data"), invite_of(founder)
    internet.member(home.machine(), founder)
    words = "get", cid, "--join", invite, "-o", tmp_path / "copy"
    with pytest.raises(ClusterError, match=r"exited with 3: (?s:.*)the relay at .* is full"):
        shoal_command(home.machine(), tmp_path / "repo", *words).run()

    old_string = relay.string
    relay.stop()
    (relay.repo / "relay.token").unlink()
    relay.start()
    with pytest.raises(
        ClusterError, match=r"nothing is shared: .* does not accept this relay string"
    ):
        internet.share(home.machine(), relay.repo / "relay.key", f"--relay={old_string}")
    wait_for(lambda: "does not accept" in checks_of(founder, "relay")[0]["found"], "the refusal")
    assert checks_of(founder, "relay")[0]["status"] == "fail"


def test_a_frozen_receiver_does_not_fill_the_relays_memory(internet, tmp_path):
    relay = internet.relay()
    source = internet.shoal(internet.home().machine(), "--private", f"--relay={relay.string}")
    node = internet.member(internet.home("symmetric").machine(), source)
    large = random.Random(4).randbytes(200 * MIB)
    cid, idle = source.add(large), resource_usage(relay.pid).resident_bytes
    with ThreadPoolExecutor() as pool:
        reading = pool.submit(node.read, cid)
        wait_for(lambda: received_bytes(relay.machine) > 30 * MIB, "the transfer")
        with node.paused():
            seen = [0]
            wait_for(
                lambda: seen.append(source.json("status")["sent_bytes"]) or seen[-1] == seen[-2],
                "a halt",
            )
        assert reading.result() == large
    assert resource_usage(relay.pid).peak_resident_bytes - idle < 48 * MIB


def test_the_systemd_unit_starts_a_relay_that_reports_ready_and_stops_cleanly(tmp_path):
    unit = (Path(__file__).parents[2] / "docs/shoal-relay.service").read_text()
    _, *arguments = re.search("^ExecStart=(.*)", unit, re.M)[1].replace("%S", str(tmp_path)).split()
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(tmp_path / "notify"))
        systemd.settimeout(60)
        with subprocess.Popen(
            [sys.executable, "-m", "shoal", *arguments, "--listen=/ip4/127.0.0.1/tcp/0"],
            env={"NOTIFY_SOCKET": str(tmp_path / "notify")},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
        ) as relay:
            try:
                assert systemd.recv(99) == b"READY=1"
            finally:
                relay.terminate()
            string, journal = relay.communicate()
    assert relay.returncode == 0
    assert re.fullmatch(rb"shoalrelay1\w+\n", string) and b"shoalrelay1" not in journal


def test_without_a_relay_the_receiver_is_told_what_the_sender_must_add(internet, tmp_path):
    (tmp_path / "data").write_bytes(b"data")
    share = internet.share(internet.home().machine(), tmp_path / "data")
    there, words = internet.home().machine(), ("get", share.cid, "--join", share.invite)
    with pytest.raises(ClusterError, match="unless the sender adds --relay"):
        shoal_command(there, tmp_path / "repo", *words, "-o", tmp_path / "copy").run()
    with pytest.raises(ClusterError, match="--relay is for the machine that has the data"):
        shoal_command(there, tmp_path / "repo", *words, "--relay=x").run()
