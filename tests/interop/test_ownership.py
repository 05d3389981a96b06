"""Root at work in another user's repo, as with sudo."""

import asyncio
import importlib
import multiprocessing
import os
import pkgutil
import tempfile
from pathlib import Path

import pytest

import shoal._store
from shoal._runtime import Environment
from shoal._settings import Settings
from shoal._store.disk.tokens import load_or_create_token
from shoal._store.repo.repo import Repo
from tests.support.command import shoal as command
from tests.support.storage import KIB, Dag, add, holds

USER = 54321
LARGE = Dag.file(1, 4, 300 * KIB)

pytestmark = pytest.mark.skipif(os.geteuid() != 0, reason="needs root")


@pytest.fixture
def home():
    """Not under tmp_path, which only root may enter."""
    with tempfile.TemporaryDirectory() as folder:
        os.chown(folder, USER, USER)
        yield Path(folder)


def in_repo(folder, work=None):
    async def main():
        repo = await Repo.open(folder, Settings(), Environment())
        try:
            if work:
                await work(repo)
        finally:
            await repo.close()

    asyncio.run(main())


def as_user(folder, work=None):
    def child():
        # The user may be unable to read the interpreter's files, so all is imported first.
        for module in pkgutil.walk_packages(shoal._store.__path__, "shoal._store."):
            importlib.import_module(module.name)
        with tempfile.TemporaryDirectory() as scratch:
            in_repo(scratch)
        os.setgroups([])
        os.setgid(USER)
        os.setuid(USER)
        in_repo(folder, work)

    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    process.join()
    assert process.exitcode == 0


def not_the_users(folder):
    return [
        p
        for p in (folder, *folder.rglob("*"))
        if (p.lstat().st_uid, p.lstat().st_gid) != (USER, USER)
    ]


async def use_it_all(repo):
    assert (await repo.store.fsck()).ok
    assert await holds(repo.store, LARGE)
    await add(repo.store, Dag.file(2))
    await repo.store.gc()


def test_what_root_makes_in_a_users_repo_is_the_users(home):
    async def work(repo):
        await add(repo.store, LARGE)
        await repo.state.save("peers", b"[]")
        load_or_create_token(repo.path / "control.token")
        assert (repo.path / "index.db-wal").exists()
        assert not_the_users(home) == []  # At once, since root's process may be killed.

    as_user(home / "repo")
    in_repo(home / "repo", work)
    in_repo(home / "repo/guests/label", work)
    command(home / "repo", "add", "-", input=bytes(range(256)) * 8192)
    assert not_the_users(home) == []
    as_user(home / "repo", use_it_all)


def test_a_new_repo_is_the_users_only_under_their_sudo(home, monkeypatch):
    monkeypatch.setenv("SUDO_UID", str(USER))
    in_repo(home / ".local/share/shoal", lambda repo: add(repo.store, LARGE))
    assert not_the_users(home) == []
    as_user(home / ".local/share/shoal", use_it_all)
    monkeypatch.delenv("SUDO_UID")
    in_repo(home / "roots")
    assert {path.stat().st_uid for path in (home / "roots").rglob("*")} == {0}


def test_a_pack_that_root_kept_is_not_damage_and_root_gives_it_back(home):
    async def check(repo):
        report = await repo.store.fsck()
        assert (report.bad_blocks, report.damaged_pins) == ((), ())
        assert "Permission denied" in report.read_errors[0]

    as_user(home / "repo", lambda repo: add(repo.store, LARGE))
    os.chown(home / "repo/packs/00000001.pack", 0, 0)
    as_user(home / "repo", check)
    command(home / "repo", "fsck")
    as_user(home / "repo", use_it_all)


def test_root_gives_away_nothing_that_is_not_the_repos(home, tmp_path):
    as_user(repo := home / "repo")
    for name in ("linked", "named twice"):
        (home / name).write_text("root's")
    (repo / "notes").write_text("root's")
    (repo / "state/symlink").symlink_to(home / "linked")
    (repo / "state/hard link").hardlink_to(home / "named twice")
    (repo / "guests").symlink_to(tmp_path)
    in_repo(repo)
    kept = [home / "linked", home / "named twice", repo / "notes", tmp_path]
    assert {path.stat().st_uid for path in kept} == {0}
