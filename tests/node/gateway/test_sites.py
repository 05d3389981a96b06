"""Origins of their own: the subdomain gateway, DNSLink sites and `_redirects`."""

import pytest

from tests.support.dns import dns_server
from tests.support.gateway import read_answer
from tests.support.importing import import_options
from tests.support.trees import write_tree

V0 = "QmbWqxBEKC3P8tqsKc98xmWNzrzDtRLMiMPL8wBuTGsMnR"
V1 = "bafybeigdyrzt5sfp7udm7hu76uh7y26nf3efuylqabf3oclgtqy55fbzdi"
RULES = b"""# A comment
/old          /new.html\r
/posts/:y/:t  /articles/:t/:y?from=posts&a=1 302
/away/*       https://example.com/:splat 308
/gone/*       /new.html 410
/*            /index.html 200
"""


@pytest.mark.parametrize(
    ("path", "headers", "location"),
    [
        (f"/ipfs/{V0}/a%20b/?x=1", {}, f"http://{V1}.ipfs.localhost:81/a%20b/?x=1"),
        (f"/ipfs/{V1}", {"X-Forwarded-Proto": "https"}, f"https://{V1}.ipfs.localhost:81/"),
        (f"/ipfs/{V1}", {"X-Forwarded-Host": "gw.example"}, f"http://{V1}.ipfs.gw.example/"),
        ("/ipns/en.a-b.org/wiki", {}, "http://en-a--b-org.ipns.localhost:81/wiki"),
        (f"/ipfs/?uri=ipfs%3A%2F%2F{V0}%2Fa", {}, f"/ipfs/{V0}/a"),
    ],
    ids=range(5),
)
async def test_a_path_is_sent_to_its_own_origin(serve, path, headers, location):
    gateway = await serve(http_hosts=("*.gw.example",))
    answer = await gateway.get(path, {"Host": "localhost:81", **headers})
    assert (answer.status, answer.headers["Location"]) == (301, location)


async def test_as_a_proxy_it_tunnels_only_to_itself(gateway):
    connect = b"CONNECT %b:80 HTTP/1.1\r\nHost: %b:80\r\n\r\n"
    host = b"bafkqabtimvwgy3yk.ipfs.localhost"
    async with gateway.connect(connect % (host, host)) as (reader, writer):
        assert (await read_answer(reader)).status == 200
        writer.write(b"GET / HTTP/1.1\r\nHost: %b\r\n\r\n" % host)
        assert (await read_answer(reader)).body == b"hello\n"
    assert (await gateway.exchange(connect % (b"a.example", b"a.example"))).status == 403


async def test_a_plain_host_name_is_a_path_gateway(serve):
    gateway = await serve(http_hosts=("Files.example",))
    assert (await gateway.get("/ipfs/bafkqaaa", {"Host": "files.example:8080"})).status == 200
    assert (await gateway.get("/", {"Host": "bafkqaaa.ipfs.files.example"})).status == 403


async def test_a_cid_too_long_for_a_label_says_so(gateway):
    options = import_options(gateway.core.settings, hash="sha2-512")
    answer = await gateway.get(
        f"/ipfs/{await gateway.add(b'x', options=options)}", {"Host": "localhost"}
    )
    assert (answer.status, "IP address" in answer.text) == (400, True)


async def test_a_subdomain_holds_its_own_content_and_no_route(gateway, load):
    root = await load("subdomain_gateway/fixtures.car")
    roots = (await gateway.get(f"/ipfs/{root}/testdirlisting/")).headers["X-Ipfs-Roots"]
    host = {"Host": f"{roots.split(',')[-1]}.ipfs.localhost"}
    assert b"I am a txt file" in (await gateway.get("/ipfs/file.txt", host)).body
    assert '<a href="/hello">hello</a>' in (await gateway.get("/", host)).text
    assert (await gateway.get("//ipfs", host)).headers["Location"] == "/ipfs/"
    for path in ("/healthz", "/download?cid=bafkqaaa", "/ipfs/bafkqaaa"):
        assert (await gateway.get(path, host | {"X-Forwarded-Host": "127.0.0.1"})).status == 404


@pytest.mark.parametrize("key", ["12D3KooW*", "Qm*"])
async def test_an_ipns_key_has_a_subdomain(gateway, load, publish, key):
    await load("subdomain_gateway/fixtures.car")
    moved = await gateway.get(
        f"/ipns/{await publish(f'subdomain_gateway/{key}')}", {"Host": "localhost"}
    )
    host = moved.headers["Location"].split("/")[2]
    assert (host[0], (await gateway.get("/", {"Host": host})).body) == ("k", b"hello\n")


async def test_dnslink_by_path_by_subdomain_and_as_a_site(serve, tmp_path):
    records = {}
    async with dns_server(records, ttl=77) as dns:
        gateway = await serve(dns_servers=(dns.address,), http_sites=("my-site.example",))
        root = await gateway.add(write_tree(tmp_path / "site", {"index.html": b"home"}))
        records["_dnslink.my-site.example", "TXT"] = [f"dnslink=/ipfs/{root}"]
        for host, path in [
            ("127.0.0.1", "/ipns/my-site.example/"),
            ("my--site-example.ipns.localhost", "/"),
            ("my-site.example", "/"),
        ]:
            answer = await gateway.get(path, {"Host": host})
            assert answer.body == b"home"
            assert 0 < int(answer.headers["Cache-Control"].removeprefix("public, max-age=")) <= 77


async def test_redirect_rules_apply_to_missing_paths_in_an_own_origin(gateway, tmp_path):
    files = {"_redirects": RULES, "index.html": b"app", "new.html": b"new"}
    root = await gateway.add(write_tree(tmp_path / "site", files))
    for path, expected in [
        ("/new.html", (200, None, b"new")),
        ("/old", (301, "/new.html", b"")),
        ("/posts/2024/a%0Db?a=2", (302, "/articles/a%0Db/2024?from=posts&a=2", b"")),
        ("/away/x/y", (308, "https://example.com/x/y", b"")),
        ("/gone/x", (410, None, b"new")),
        ("/any/thing", (200, None, b"app")),
    ]:
        answer = await gateway.get(path, {"Host": f"{root}.ipfs.localhost"})
        assert (answer.status, answer.headers.get("Location"), answer.body) == expected
    assert (await gateway.get(f"/ipfs/{root}/old")).status == 404


@pytest.mark.parametrize("rules", ["/a /b 301!", "/a", "/:x/:x /b", "#" * 70_000], ids=range(4))
async def test_a_broken_rules_file_is_reported(gateway, tmp_path, rules):
    root = await gateway.add(write_tree(tmp_path / "site", {"_redirects": rules.encode()}))
    answer = await gateway.get("/missing", {"Host": f"{root}.ipfs.localhost"})
    assert (answer.status, answer.text[:27]) == (500, "could not parse _redirects:")
