import pytest

import shoal
from tests.support.nodes import LOOPBACK


@pytest.fixture
async def author(tmp_path):
    async with shoal.Node(tmp_path / "author", listen=[LOOPBACK]) as node:
        yield node


@pytest.fixture
async def reader(tmp_path, author):
    async with shoal.Node(tmp_path / "reader", listen=[LOOPBACK], bootstrap=author.addrs) as node:
        yield node
