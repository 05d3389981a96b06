import pytest

from tests.support.gateway import gateway, serve

__all__ = ["gateway", "serve"]


@pytest.fixture
def load(gateway, vectors):
    """Imports a published CAR and gives its root."""
    return lambda name: gateway.load(vectors / "gateway" / name)


@pytest.fixture
def publish(gateway, vectors):
    """Hands a published IPNS record to the gateway and gives its name."""

    async def put(pattern, status=200):
        [path] = (vectors / "gateway").glob(pattern)
        name = path.stem.partition("_")[0]
        headers = {"Content-Type": "application/vnd.ipfs.ipns-record"}
        route = f"/routing/v1/ipns/{name}"
        answer = await gateway.request("PUT", route, headers, data=path.read_bytes())
        assert answer.status == status, answer.text
        return name

    return put
