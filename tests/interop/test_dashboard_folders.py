"""Browsing a folder's contents on the dashboard."""

import os
from pathlib import Path

import pytest
from playwright.async_api import expect

from shoal_simnet import Cluster
from tests.support.browser import open_page
from tests.support.trees import write_tree

MARKUP = "<img src=x onerror=alert(1)>"

expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def pair():
    with Cluster(2) as cluster:
        yield cluster


async def browse(page, node, name):
    await page.goto(node.json("dashboard")["url"])
    await page.get_by_role("button", name=f"Browse {name}").first.press("Enter")
    return page.get_by_role("dialog")


async def test_the_keyboard_goes_down_a_peers_folder_saves_a_file_and_comes_back(pair, tmp_path):
    tree = {"2026": {"a.csv": b"x" * 2048, MARKUP: b"text"}, "empty": {}}
    pair[0].add(write_tree(tmp_path / "survey", tree), "--publish")
    async with open_page() as page:
        dialog = await browse(page, pair[1], "survey")
        await expect(dialog.get_by_role("button", name="Open 2026")).to_be_visible()
        await page.keyboard.press("Tab")
        await page.keyboard.press("Enter")
        await expect(dialog.get_by_role("row", name="a.csv")).to_contain_text("2.0 KiB")
        await expect(dialog.locator("#breadcrumbs li")).to_have_text(["survey", "2026"])
        await expect(dialog).to_contain_text(MARKUP)
        assert await dialog.locator("img").count() == 0
        async with page.expect_download() as saving:
            await dialog.get_by_role("button", name="Save a.csv").press("Enter")
        download = await saving.value
        assert download.suggested_filename == "a.csv"
        assert Path(await download.path()).read_bytes() == b"x" * 2048

        await dialog.get_by_role("button", name="Back to survey").press("Enter")
        await dialog.get_by_role("button", name="Open empty").press("Enter")
        await expect(dialog).to_contain_text("This folder is empty")
        await page.keyboard.press("Escape")
        await expect(page.get_by_role("button", name="Browse survey")).to_be_focused()
    assert pair[1].json("pin", "ls")["pins"] == []


async def test_a_large_folder_shows_its_first_entries_and_says_so(pair, tmp_path):
    cid = pair[0].add(write_tree(tmp_path / "many", {f"{n:05}": b"" for n in range(6000)}))
    async with open_page() as page:
        dialog = await browse(page, pair[0], "many")
        await expect(dialog).to_contain_text(f"shoal ls {cid}")
        await expect(dialog.locator("tbody tr")).to_have_count(500)
        await expect(dialog.locator("tbody tr").last).to_contain_text("00499")


async def test_a_file_is_not_shown_as_a_folder(pair):
    pair[0].add(bytes(3 * 2**20), "--name", "zeros.bin")
    async with open_page() as page:
        dialog = await browse(page, pair[0], "zeros.bin")
        await expect(dialog).to_contain_text("This is a file of 3.0 MiB")


async def test_odd_and_long_names_open_and_fit_a_phone(pair, tmp_path):
    long = "measurements-from-the-second-expedition-" * 3
    tree = {long: {os.fsdecode(b"caf\xe9"): {long: b"rows"}}}
    pair[0].add(write_tree(tmp_path / "odd", tree))
    async with open_page(viewport={"width": 320, "height": 640}) as page:
        dialog = await browse(page, pair[0], "odd")
        for name in (long, "caf"):
            await dialog.get_by_role("button", name=f"Open {name}").click()
        await expect(dialog.get_by_role("row", name=long)).to_contain_text("4 B")
        for part in (dialog, dialog.locator("#contents")):
            assert await part.evaluate("part => part.scrollWidth <= part.clientWidth")


async def test_a_folder_out_of_reach_is_explained_and_can_be_tried_again(shoal_cluster, tmp_path):
    holder, viewer = shoal_cluster.add_nodes(2)
    holder.add(write_tree(tmp_path / "away", {"a.csv": b"rows"}), "--publish")
    async with open_page() as page:
        await page.route("**/api/ls", impatient)
        await page.goto(viewer.json("dashboard")["url"])
        await expect(page.get_by_role("button", name="Browse away")).to_be_visible()
        with holder.paused():
            await page.get_by_role("button", name="Browse away").click()
            await expect(page.get_by_role("alert")).to_contain_text("away could not be listed")
        await page.unroute("**/api/ls")
        await page.get_by_role("button", name="Try again").click()
        await expect(page.get_by_role("dialog")).to_contain_text("a.csv")


async def impatient(route):
    await route.continue_(post_data={**route.request.post_data_json, "timeout": 1})
