"""Names, their versions and followed folders on the dashboard."""

import random
from contextlib import contextmanager

import pytest
from playwright.async_api import expect

from shoal_simnet import Cluster
from tests.support.browser import open_page
from tests.support.command import start
from tests.support.trees import write_tree

expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def pair():
    with Cluster(2) as cluster:
        yield cluster


@contextmanager
def lasting(node, *words):
    """Runs a command that goes on until it is ended, and waits for its first version."""
    with start(node.repo, *words) as command:
        try:
            assert command.stdout.readline(), command.stderr.read()
            yield command
        finally:
            command.terminate()


async def test_a_name_opens_to_its_versions_and_an_old_one_can_be_browsed(pair, tmp_path):
    folder = write_tree(tmp_path / "survey", {"old.csv": b"rows"})
    old = pair[0].json("publish", folder)["cid"]
    (folder / "old.csv").rename(folder / "new.csv")
    new = pair[0].json("publish", folder)["cid"]
    async with open_page() as page:
        await page.goto(pair[1].json("dashboard")["url"])
        opener = page.get_by_role("button", name="Versions of survey")
        await opener.press("Enter")
        versions = page.locator(".versions li")
        await expect(versions).to_contain_text([new[-6:], old[-6:]])
        await expect(opener).to_be_focused()
        await expect(opener).to_have_attribute("aria-expanded", "true")

        await versions.last.get_by_role("button", name="Browse").click()
        await expect(page.get_by_role("dialog")).to_contain_text("old.csv")
        await page.keyboard.press("Escape")
        await opener.press("Enter")
        await expect(versions).to_have_count(0)

        await page.get_by_role("textbox").fill("/name/survey")
        await page.keyboard.press("Enter")
        await expect(page.locator("#fetched")).to_contain_text(new)


async def test_a_followed_folder_shows_updates_and_conflicts(pair, tmp_path):
    folder, copy = write_tree(tmp_path / "runs", {"log": b"one"}), tmp_path / "copy"
    pair[0].run("publish", folder)
    async with open_page() as page:
        await page.goto(pair[1].json("dashboard")["url"])
        row = page.locator("#folders li")
        with lasting(pair[1], "pull", "runs", copy, "--follow"):
            await expect(row).to_contain_text(f"{copy} follows runs")
            await expect(row.locator(".badge")).to_have_text("up to date")

            await page.get_by_role("button", name="Versions of runs").click()
            (folder / "log").write_bytes(b"two")
            second = pair[0].json("publish", folder)["cid"]
            await expect(page.locator(".versions li").first).to_contain_text(second[-6:])
            await expect(row.locator(".badge")).to_have_text("up to date")

            (copy / "log").write_bytes(b"the user's own")
            (folder / "log").write_bytes(b"three")
            pair[0].run("publish", folder)
            await expect(row.locator(".badge")).to_have_text("conflict")
            await expect(row.locator(".reason")).not_to_be_empty()
        await expect(page.locator("#folders")).to_contain_text("No folder is followed")


async def test_a_watched_folder_is_shown_and_can_be_browsed(pair, tmp_path):
    folder = write_tree(tmp_path / "notes", {"monday.txt": b"text"})
    async with open_page() as page:
        await page.goto(pair[0].json("dashboard")["url"])
        with lasting(pair[0], "publish", folder, "diary", "--watch"):
            row = page.locator("#folders li")
            await expect(row).to_contain_text(f"{folder} is published as diary")
            await expect(row.locator(".badge")).to_have_text("up to date")
            await row.get_by_role("button", name="Browse").click()
            await expect(page.get_by_role("dialog")).to_contain_text("monday.txt")


async def test_cancelling_an_update_ends_the_following(shoal_cluster, tmp_path):
    publisher = shoal_cluster.add_node(env={"SHOAL_UPLOAD_LIMIT": "1MB/s"})
    follower = shoal_cluster.add_node()
    folder = write_tree(tmp_path / "weights", {"small": b"1"})
    publisher.run("publish", folder)
    async with open_page() as page:
        await page.goto(follower.json("dashboard")["url"])
        with lasting(follower, "pull", "weights", tmp_path / "copy", "--follow") as command:
            (folder / "large").write_bytes(random.Random(1).randbytes(30 * 10**6))
            publisher.run("publish", folder)
            await expect(page.locator("#folders .badge")).to_have_text("updating")
            await page.get_by_role("button", name="Cancel the transfer").click()
            assert command.wait(timeout=60) == 1
            assert b"cancelled from the dashboard" in command.stderr.read()
    assert not (tmp_path / "copy/large").exists()
