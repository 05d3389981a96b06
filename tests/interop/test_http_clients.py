"""The gateway with other people's HTTP clients, and Shoal as the client of Kubo's gateway."""

import json
import random
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.helia import verified_fetch
from tests.support.netns import World
from tests.support.trees import write_tree

OPENAPI = Path(__file__).parents[2] / "docs/openapi.yaml"
DATA = random.Random(5).randbytes(3_000_000)
FILES = {"docs": {"deep": {"data.bin": DATA}, "é +$.txt": b"text"}, "empty": b""}


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, timeout=150, **options)
    assert result.returncode == 0, (result.stdout[-5000:] + result.stderr).decode(errors="replace")
    return result.stdout


def curl(*args, **options):
    return run("curl", "--silent", "--show-error", "--fail", "--noproxy", "*", *args, **options)


@pytest.fixture
def node(shoal_cluster):
    return shoal_cluster.add_node()


def test_curl_uploads_in_every_way_and_resumes_a_download(node, tmp_path):
    (source := tmp_path / 'é "a"; b.bin').write_bytes(DATA)
    cid, url = node.add(source), f"{node.http}/upload"
    quoted = str(source).replace('"', r"\"")
    form = json.loads(curl("-H", "Expect: 100-continue", "-F", f'file=@"{quoted}"', url))
    assert (form["cid"], form["name"]) == (cid, source.name)
    assert json.loads(curl("--data-binary", f"@{source}", url))["cid"] == cid
    assert json.loads(curl("-X", "POST", "-T", "-", url, input=DATA))["cid"] == cid

    # The start is marked, to show that curl kept it and fetched only the rest.
    (copy := tmp_path / "copy").write_bytes(marked := bytes(1_234_567))
    curl("-C", "-", "-o", copy, f"{node.http}/download?cid={cid}")
    assert copy.read_bytes() == marked + DATA[len(marked) :]


async def test_verified_fetch_retrieves_a_file_from_a_folder(node, tmp_path):
    root = node.add(write_tree(tmp_path / "tree", FILES), "--profile=unixfs-v1-2025")
    assert await verified_fetch(node.http, f"ipfs://{root}/docs/deep/data.bin") == DATA


def test_a_tree_comes_from_kubos_gateway_alone(shoal_cluster, make_kubo, tmp_path):
    kubo = make_kubo()
    root = kubo.add(write_tree(tmp_path / "tree", FILES))
    node = shoal_cluster.add_node(bootstrap=[], env={"SHOAL_GATEWAYS": kubo.http})
    report = node.json("get", root, "-o", tmp_path / "copy")
    run("diff", "-r", tmp_path / "tree", tmp_path / "copy")
    assert list(report["peers"]) == [kubo.http]


def test_kubo_finds_content_through_our_router(node, make_kubo):
    cid = node.add(DATA)
    router = {"Type": "http", "Parameters": {"Endpoint": node.http}}
    methods = ("find-peers", "find-providers", "get-ipns", "provide", "put-ipns")
    config = {
        "Routing.Type": "custom",
        "Routing.Routers": {"shoal": router},
        "Routing.Methods": {method: {"RouterName": "shoal"} for method in methods},
        "Provide.Enabled": False,
    }
    assert make_kubo(config=config).read(cid) == DATA


def test_from_another_machine_uploads_need_the_token_that_the_daemon_points_to(tmp_path):
    with World(tmp_path) as world:
        switch = world.switch()
        server, client = (world.machine(switch, f"10.0.0.{n}/24") for n in (1, 2))
        node = world.shoal(server, "--listen=/ip4/127.0.0.1/tcp/0", "--http=0.0.0.0:9000")
        token = Path(re.search(r"the token is in (\S+)", node.log())[1]).read_text().strip()

        def ask(machine, *args):
            return machine.run("curl", "--silent", "--noproxy", "*", *args)

        for machine, host in ((client, "10.0.0.1"), (server, "127.0.0.1")):
            refusal = json.loads(ask(machine, "-d", "hello", f"http://{host}:9000/upload"))
            assert refusal["error"] == "unauthorized"
        by_name = "--resolve", "nas.lan:9000:10.0.0.1"
        upload = "--oauth2-bearer", token, "-d", "hello", "http://nas.lan:9000/upload"
        cid = json.loads(ask(client, *by_name, *upload))["cid"]
        assert ask(client, *by_name, f"http://nas.lan:9000/download?cid={cid}") == b"hello"


def test_schemathesis_finds_no_server_error_and_no_undocumented_answer(shoal_cluster, tmp_path):
    node = shoal_cluster.add_node(env={"SHOAL_HTTP_LOCAL_ONLY": "true"})
    checks = "not_a_server_error,status_code_conformance,response_schema_conformance"
    program = Path(sys.executable).with_name("schemathesis")
    options = f"--url={node.http}", f"--checks={checks}", "--max-examples=40", "--seed=1"
    run(program, "run", OPENAPI, *options, "--suppress-health-check=all", cwd=tmp_path)
    assert "Traceback" not in node.log()
