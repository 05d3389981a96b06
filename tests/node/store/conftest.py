import pytest

from shoal._settings import Settings
from shoal._store.pins import expiry_clock
from shoal._store.repo.repo import Repo
from tests.support.storage import SetClock


@pytest.fixture
def env(monkeypatch):
    """A clock that the test sets, and that the store believes at once."""
    monkeypatch.setattr(expiry_clock, "GRACE_SECONDS", 0)
    return SetClock()


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "repo"


@pytest.fixture
async def reopen(folder, env):
    """Opens the repo's store, closing first the one that it opened last."""
    opened = []

    async def reopen(disk=None, **settings):
        if opened:
            await opened.pop().close()
        opened.append(await Repo.open(folder, Settings(**settings), env, disk))
        return opened[0].store

    yield reopen
    if opened:
        await opened.pop().close()


@pytest.fixture
async def store(reopen):
    return await reopen()
