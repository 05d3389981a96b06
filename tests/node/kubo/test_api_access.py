import aiohttp
import pytest

import shoal
from shoal._store.disk import tokens
from shoal.errors import InvalidInput
from tests.support import command

BROWSER = {"User-Agent": "Mozilla/5.0"}


async def test_web_pages_rebound_names_and_proxied_strangers_are_refused(api):
    own = f"http://localhost:{api.port}"
    bearer = {"Authorization": f"Bearer {api.token}"}
    cases = [
        ({}, 200),
        ({"Origin": own} | BROWSER, 200),
        ({"Referer": f"{own}/page"} | BROWSER, 200),
        ({"User-Agent": "Mozilla/5.0 Electron/30"}, 200),
        (BROWSER, 403),
        ({"Origin": "https://example.com"}, 403),
        ({"Origin": "https://example.com"} | bearer, 403),
        ({"Origin": "null"}, 403),
        ({"Origin": "http://127.0.0.1:9000"}, 403),  # A page that the gateway serves.
        ({"Origin": own, "Referer": "https://example.com/"}, 403),
        ({"Referer": "http://[bad"}, 403),
        ({"Host": f"rebound.example.com:{api.port}"}, 403),
        ({"Host": f"rebound.example.com:{api.port}"} | bearer, 200),
        ({"X-Forwarded-For": "127.0.0.1"}, 200),
        ({"X-Forwarded-For": "127.0.0.1, 192.0.2.7"}, 401),
        ({"X-Forwarded-For": "127.0.0.1", "X-Real-IP": "192.0.2.7"}, 401),
        ({"Forwarded": "for=192.0.2.7"}, 401),
        ({"Forwarded": "for=192.0.2.7"} | bearer, 200),
        ({"Authorization": "Bearer wrong"}, 401),
    ]
    for index, (headers, status) in enumerate(cases):
        answer = await api.post("add", b"%d" % index, headers=headers)
        assert answer.status == status, headers
        assert not any(name.startswith("Access-Control") for name in answer.headers)
    assert len(await api.core.store.pins()) == sum(status == 200 for _, status in cases)


async def test_only_post_is_taken_and_no_preflight_succeeds(api):
    assert (await api.get("/api/v0/version")).status == 405
    asking = {"Origin": "https://example.com", "Access-Control-Request-Method": "POST"}
    preflight = await api.request("OPTIONS", "/api/v0/add", asking)
    assert "Access-Control-Allow-Origin" not in preflight.headers


async def test_other_commands_get_a_404_that_says_so(api):
    assert "it has no MFS" in await api.error("files/write?arg=/a", status=404)
    assert "it has no pubsub" in await api.error("pubsub/ls", status=404)
    assert "does not serve 'refs/local'" in await api.error("refs/local", status=404)
    assert "does not serve 'key/export'" in await api.error("key/export?arg=self", status=404)


async def test_no_request_names_a_path_on_the_server(api, tmp_path):
    secret = tmp_path / "secret"
    secret.write_bytes(b"secret")
    [added] = await api.lines("add", ("a", b"sent", f"Abspath: {secret}"))
    assert (await api.post(f"cat/{added['Hash']}")).body == b"sent"
    assert "nocopy" in await api.error("add?nocopy=true", ("a", b"", f"Abspath: {secret}"))
    assert "file argument" in await api.error(f"add?arg={secret}", status=400)
    assert "file argument" in await api.error(f"dag/import?arg={secret}", status=400)
    assert "is not a CID" in await api.error(f"cat?arg={secret}")
    assert (await api.post(f"get?arg={added['Hash']}&output={secret}")).status == 200
    assert secret.read_bytes() == b"secret"


async def test_the_api_is_off_unless_it_is_asked_for(tmp_path):
    async with shoal.Node(tmp_path, http="127.0.0.1:0") as node:
        assert node.api is None and not (tmp_path / "api.token").exists()
    async with shoal.Node(tmp_path, api="127.0.0.1:0") as node:
        assert node.api.startswith("http://127.0.0.1:")
        assert (tmp_path / "api.token").stat().st_mode & 0o777 == 0o600
    with pytest.raises(InvalidInput, match=r"bad api .* is not HOST:PORT. .*:5001"):
        await shoal.Node(tmp_path, api="/ip4/127.0.0.1/tcp/5001").start()


async def test_a_call_to_the_wrong_port_is_told_of_the_right_one(tmp_path):
    async with (
        shoal.Node(tmp_path, http="127.0.0.1:0", api="127.0.0.1:0") as node,
        aiohttp.ClientSession(headers={"Authorization": "Bearer the-other-token"}) as client,
    ):
        async with client.post(f"{node.http}/api/v0/version") as answer:
            assert answer.content_type == "text/plain" and "--api" in await answer.text()
        async with client.get(f"{node.api}/pins") as answer:
            assert "gateway's port" in (await answer.json())["error"]["details"]


async def test_a_token_is_never_taken_for_an_option(tmp_path, monkeypatch):
    drawn = iter(["-first", "second"])
    monkeypatch.setattr(tokens.secrets, "token_urlsafe", lambda _: next(drawn))
    assert tokens.load_or_create_token(tmp_path / "token") == "second"


def test_a_new_repo_in_kubos_folder_says_so_once(tmp_path):
    (tmp_path / "datastore_spec").write_text("{}")
    assert "is a Kubo repo" in command.shoal(tmp_path, "pin", "ls").err
    assert "Kubo" not in command.shoal(tmp_path, "pin", "ls").err
