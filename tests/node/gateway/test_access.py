import datetime
import ipaddress
import ssl
from unittest.mock import Mock

import pytest
from aiohttp.test_utils import make_mocked_request
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from shoal._http.errors import HttpError
from shoal._http.gateway.access import Access
from shoal._http.gateway.server import Gateway
from shoal._settings import Settings
from shoal.errors import InvalidInput, ShoalError
from tests.support.gateway import BEARER, TOKEN


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({}, 200),
        ({"Host": "localhost:9000"}, 200),
        ({"Host": "[::1]:9000"}, 200),
        ({"Origin": "https://evil.example"}, 403),
        ({"Origin": "null"}, 403),
        ({"Origin": "http://127.0.0.1", "Host": "127.0.0.1"}, 403),
        ({"Sec-Fetch-Site": "same-origin"}, 403),
        ({"Host": "evil.example:9000"}, 403),
        ({"Host": "bafkqaaa.ipfs.localhost"}, 405),
        ({"X-Forwarded-For": "203.0.113.1"}, 401),
        ({"Forwarded": "for=203.0.113.1"}, 401),
        ({"Via": "1.1 proxy"}, 401),
        ({"Authorization": "Bearer wrong"}, 401),
        ({"X-Forwarded-For": "203.0.113.1", "Host": "files.example", **BEARER}, 200),
    ],
    ids=str,
)
async def test_who_may_upload_by_default(gateway, headers, status):
    assert (await gateway.upload(b"x", headers)).status == status
    assert len(await gateway.core.store.pins()) == (status == 200)


@pytest.mark.parametrize(
    "host", ["evil.example", "localhost.evil.example", "127.0.0.1.evil.example", "a@localhost", ""]
)
async def test_a_rebound_name_reads_nothing(gateway, host):
    headers = {"Host": host, "X-Forwarded-Host": "localhost"}
    for path in ("/healthz", "/download?cid=bafkqaaa", "/ipfs/bafkqaaa", "/routing/v1/peers/x"):
        assert (await gateway.get(path, headers)).status == 403


@pytest.mark.parametrize(
    ("settings", "without_token", "with_token"),
    [
        ({"http_auth": "upload"}, (401, 200), (200, 200)),
        ({"http_auth": "all"}, (401, 401), (200, 200)),
        ({"http_read_only": True}, (403, 200), (403, 200)),
    ],
    ids=["upload", "all", "read-only"],
)
async def test_settings_tighten_access(serve, settings, without_token, with_token):
    gateway = await serve(**settings)
    for headers, (write, read) in [({}, without_token), (BEARER, with_token)]:
        assert (await gateway.upload(b"x", headers)).status == write
        for path in ("/download?cid=bafkqaaa", "/manifest?cid=bafkqaaa", "/ipfs/bafkqaaa"):
            assert (await gateway.get(path, headers)).status == read
        assert (
            await gateway.get("/", {"Host": "bafkqaaa.ipfs.localhost", **headers})
        ).status == read
    assert (await gateway.get("/healthz")).status == 200


async def test_what_needs_a_token_is_kept_from_shared_caches(serve):
    gateway = await serve(http_auth="all")
    answer = await gateway.get("/ipfs/bafkqaaa", BEARER)
    assert answer.headers["Cache-Control"].startswith("private,")


@pytest.mark.parametrize("client", ["127.0.0.1", "192.0.2.7"])
def test_an_exposed_gateway_needs_the_token_from_everyone(client):
    """No socket is opened: tests listen on loopback only."""

    def request(headers):
        return make_mocked_request("POST", "/upload", headers).clone(remote=client)

    access = Access(Settings(http="0.0.0.0:9000"), TOKEN)
    access.check_write(request(BEARER))
    with pytest.raises(HttpError, match="Authorization: Bearer"):
        access.check_write(request({}))
    if client == "127.0.0.1":
        with pytest.raises(HttpError, match="http_hosts"):
            access.host_of(request({"Host": "nas.lan"}))
    else:
        assert not access.host_of(request({"Host": "nas.lan"})).namespace


async def test_a_local_only_gateway_never_asks_its_peers(serve):
    source = await serve()
    gateway = await serve(bootstrap=[source.core], http_local_only=True)
    theirs, ours = await source.add(b"theirs"), await gateway.add(b"ours")
    for route in ("/download?cid=", "/ipfs/"):
        assert (await gateway.get(route + theirs)).status == 404
        assert (await gateway.get(route + ours)).body == b"ours"
    assert (await gateway.get(f"/routing/v1/providers/{theirs}")).status == 403
    assert gateway.core.exchange.received_bytes == 0


async def test_active_content_on_the_shared_origin_is_sandboxed(gateway):
    page = (await gateway.upload(b"<html>", {"Content-Type": "text/html"})).json
    image = await gateway.add(b'<?xml version="1.0"?><svg xmlns="x"/>')
    for path in (f"/download?cid={page['manifest']}", f"/ipfs/{page['cid']}", f"/ipfs/{image}"):
        policy = (await gateway.get(path)).headers["Content-Security-Policy"]
        assert policy.startswith("sandbox") and "allow-same-origin" not in policy
        assert (await gateway.get(path, {"Service-Worker": "script"})).status == 400
    own = {"Host": f"{page['cid']}.ipfs.localhost", "Service-Worker": "script"}
    answer = await gateway.get("/", own)
    assert (answer.status, "Content-Security-Policy" in answer.headers) == (200, False)


async def test_tls_from_a_given_certificate(serve, tmp_path):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name, day = x509.Name.from_rfc4514_string("CN=test"), datetime.timedelta(days=1)
    address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    certificate = builder.add_extension(address, critical=False).sign(key, hashes.SHA256())
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    (tmp_path / "cert").write_bytes(certificate.public_bytes(pem))
    (tmp_path / "key").write_bytes(key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain))

    gateway = await serve(tls_cert=str(tmp_path / "cert"), tls_key=str(tmp_path / "key"))
    data = bytes(range(256)) * 30_000
    trust = ssl.create_default_context(cafile=tmp_path / "cert")
    assert gateway.url.startswith("https://")
    assert (await gateway.get(f"/ipfs/{await gateway.add(data)}", ssl=trust)).body == data
    with pytest.raises(InvalidInput, match="PEM"):
        await serve(tls_cert=str(tmp_path / "key"))


async def test_a_bad_address_gets_one_clear_line(gateway):
    for settings, words in [
        ({"http": f"127.0.0.1:{gateway.port}"}, "already in use"),
        ({"http": "9000"}, "HOST:PORT"),
        ({"http": "127.0.0.1:0", "http_hosts": ("https://a.example",)}, "no scheme"),
    ]:
        with pytest.raises(ShoalError, match=words):
            await Gateway(Mock(core=Mock(settings=Settings(**settings))), TOKEN).start()
