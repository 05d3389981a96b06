"""The dashboard in headless Chromium."""

import os
import random
import re
from pathlib import Path

import pytest
from playwright.async_api import expect

from shoal_simnet import Cluster
from tests.support.browser import CLIPPED_BUTTONS, find_chromium, open_page
from tests.support.command import shoal
from tests.support.trees import write_tree

DATA = random.Random(7).randbytes(5 * 2**20)
MARKUP = "<img src=x onerror=alert(1)>.txt"

expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def pair():
    with Cluster(2) as cluster:
        yield cluster


def link(node):
    return node.json("dashboard")["url"]


async def test_a_file_goes_in_through_one_dashboard_and_out_through_another(pair, tmp_path):
    (tmp_path / "survey.bin").write_bytes(DATA)
    async with open_page() as page:
        requests, faults = [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", faults.append)

        await page.goto(link(pair[0]))
        async with page.expect_file_chooser() as chooser:
            await page.get_by_role("button", name="Choose files").press("Enter")
        await (await chooser.value).set_files(tmp_path / "survey.bin")
        cid = await page.locator("#added .copy").inner_text()
        assert cid == pair[0].add(DATA, "--only-hash")
        await expect(page.locator("#pins")).to_contain_text("survey.bin")

        await page.goto(link(pair[1]))
        await page.get_by_role("textbox").fill(cid)
        await page.keyboard.press("Enter")
        async with page.expect_download() as download:
            await page.locator("#fetched").get_by_role("button", name="Save").press("Enter")
        assert Path(await (await download.value).path()).read_bytes() == DATA

        await expect(page.get_by_role("img", name="6 of 6 blocks here")).to_be_visible()
        for panel in ("#transfers", "#peers"):
            await expect(page.locator(panel)).to_contain_text(pair[0].peer_id[-6:])
        await expect(page.locator("#routing")).to_contain_text("1 peer")
        assert "token" not in page.url
    origins = tuple(node.json("id")["control"] for node in pair)
    assert ([url for url in requests if not url.startswith(origins)], faults) == ([], [])


async def test_a_dropped_folder_gets_the_cid_that_the_command_gives(pair, tmp_path):
    (tmp_path / "site/img").mkdir(parents=True)
    for name in ("index.html", "img/é + 1.png", ".hidden", *map(str, range(120))):
        (tmp_path / "site" / name).write_text(name)
    async with open_page() as page:
        await page.goto(link(pair[0]))
        await drop(page, tmp_path / "site")
        cid = await page.locator("#added .copy").inner_text()
    assert cid == pair[0].add(tmp_path / "site", "--only-hash")


async def test_it_explains_failures_and_shows_strangers_names_as_text(pair):
    pair[0].add(b"listed", "--name", MARKUP, "--publish")
    async with open_page() as page:
        await page.goto(pair[1].json("id")["control"])
        await expect(page.get_by_role("alert")).to_contain_text("shoal dashboard")
        await page.goto(link(pair[1]))
        await page.get_by_role("button", name=f"Fetch {MARKUP}").click()
        await expect(page.locator("#pins")).to_contain_text(MARKUP)
        assert await page.locator("main img").count() == 0
        await page.get_by_role("textbox").fill("nonsense")
        await page.keyboard.press("Enter")
        await expect(page.locator("#fetched")).to_contain_text("is not a CID")


async def drop(page, *paths):
    await expect(page.locator("#drop")).to_be_visible()
    browser = await page.context.new_cdp_session(page)
    data = {"items": [], "files": list(map(str, paths)), "dragOperationsMask": 1}
    for step in ("dragEnter", "dragOver", "drop"):
        event = {"type": step, "x": 200, "y": 200, "data": data}
        await browser.send("Input.dispatchDragEvent", event)


async def choose(page, folder):
    async with page.expect_file_chooser() as chooser:
        await page.get_by_role("button", name="Choose a folder").click()
    await (await chooser.value).set_files(folder)


async def outcome(page):
    """The text of the newest upload, once it has ended."""
    return await page.locator("#added li[aria-busy=false]").first.inner_text(timeout=30_000)


def pin_names(node):
    return {pin["cid"]: pin["name"] for pin in node.json("pin", "ls")["pins"]}


@pytest.mark.parametrize("give", [drop, choose])
async def test_a_folder_is_pinned_under_its_name(pair, tmp_path, give):
    folder = write_tree(tmp_path / "été & co", {"only": give.__name__.encode()})
    async with open_page() as page:
        await page.goto(link(pair[0]))
        await give(page, folder)
        assert "Warning" not in await outcome(page)
    assert pin_names(pair[0])[pair[0].add(folder, "--only-hash")] == "été & co"


@pytest.mark.parametrize("give", [drop, choose])
async def test_dotfiles_that_are_left_out_are_counted(pair, tmp_path, give):
    store = {".zgroup": b"{}", "a": {".zarray": b"{}", "0": b"1"}, ".git": {"x": b"", "y": b""}}
    folder = write_tree(tmp_path / ".store", store)
    async with open_page() as page:
        await page.goto(link(pair[0]))
        await give(page, folder)
        shown = await outcome(page)
    assert "3 dotfiles" in shown and "--hidden" in shown
    assert pair[0].add(folder, "--only-hash") in shown


@pytest.mark.parametrize("give", [drop, choose])
async def test_a_repo_in_a_folder_is_left_out(pair, tmp_path, give):
    folder = write_tree(tmp_path / "project", {"data": b"rows"})
    shoal(folder / "store", "id")
    async with open_page() as page:
        await page.goto(link(pair[0]))
        await give(page, folder)
        shown = await outcome(page)
    assert "1 Shoal repo (project/store)" in shown
    assert pair[0].add(folder, "--only-hash") in shown


async def test_an_empty_folder_and_an_unapplied_ignore_file_are_reported(pair, tmp_path):
    folder = write_tree(tmp_path / "runs", {"log": b"text", "next": {}, ".shoalignore": b"log"})
    async with open_page() as page:
        await page.goto(link(pair[0]))
        await drop(page, folder)
        shown = await outcome(page)
    assert "Left out 1 folder (runs/next)" in shown
    assert ".shoalignore were not applied" in shown


@pytest.fixture
def bound_by_modes(tmp_path, monkeypatch):
    """Starts Chromium without root's right to read every file."""
    if os.geteuid() == 0:
        program = tmp_path / "chromium"
        drop_rights = "setpriv --bounding-set=-dac_override,-dac_read_search"
        program.write_text(f'#!/bin/sh\nexec {drop_rights} {find_chromium()} "$@"\n')
        program.chmod(0o755)
        monkeypatch.setenv("SHOAL_CHROMIUM", str(program))


@pytest.mark.parametrize(("give", "locked"), [(drop, "sub"), (drop, "sub/b"), (choose, "sub/b")])
async def test_what_the_browser_cannot_read_fails_the_upload(
    pair, tmp_path, bound_by_modes, give, locked
):
    folder = write_tree(tmp_path / "data", {"a": b"readable", "sub": {"b": b"locked"}})
    (folder / locked).chmod(0)
    before = pin_names(pair[0])
    async with open_page() as page:
        await page.goto(link(pair[0]))
        await give(page, folder)
        assert f"could not read data/{locked}" in await outcome(page)
    assert pin_names(pair[0]) == before


async def test_a_node_with_no_peers_does_not_say_that_nothing_is_published(shoal_cluster):
    async with open_page() as page:
        await page.goto(link(shoal_cluster.add_node()))
        catalogue = page.locator("#catalogue")
        await expect(catalogue).to_contain_text(re.compile("Nothing is published|No name"))
        assert "this node has no peers" in await catalogue.inner_text()


async def test_save_gives_what_was_fetched_though_its_name_has_moved(pair):
    name = pair[0].json("name", "publish", pair[0].add(b"fetched"))["name"]
    async with open_page() as page:
        await page.goto(link(pair[0]))
        await page.get_by_role("textbox").fill(f"/ipns/{name}")
        await page.keyboard.press("Enter")
        save = page.locator("#fetched").get_by_role("button", name="Save")
        await expect(save).to_be_visible()
        pair[0].run("name", "publish", pair[0].add(b"published later"))
        async with page.expect_download() as download:
            await save.click()
        assert Path(await (await download.value).path()).read_bytes() == b"fetched"


async def test_no_button_is_clipped_on_a_phone(pair):
    name = "measurements-from-the-second-expedition-2026.tar.gz"
    cid = pair[0].add(DATA[:123_456], "--name", name, "--publish", "--ttl", "7d")
    async with open_page(viewport={"width": 390, "height": 844}) as page:
        await page.goto(link(pair[1]))
        await page.get_by_role("button", name=f"Fetch {name}").click()
        await expect(page.locator("#fetched")).to_contain_text(cid)
        await expect(page.get_by_role("button", name=f"Unpin {name}")).to_be_attached()
        for width in (390, 320, 641, 901):
            await page.set_viewport_size({"width": width, "height": 844})
            assert await page.evaluate(CLIPPED_BUTTONS) == [], width
            assert await page.evaluate("document.documentElement.scrollWidth") <= width


async def test_the_page_works_when_folders_and_versions_cannot_be_loaded(pair):
    pair[0].add(b"one version", "--name", "minutes.txt", "--publish")
    failure = '{"error": "failed", "message": "it broke."}\n'
    async with open_page() as page:
        await page.route(re.compile("/api/(folders|versions)"), lambda r: r.fulfill(body=failure))
        await page.goto(link(pair[0]))
        await page.get_by_role("button", name="Versions of minutes.txt").click()
        for panel in ("#folders", "#catalogue"):
            await expect(page.locator(panel)).to_contain_text("could not be loaded: it broke.")
        await expect(page.locator("#trouble")).to_be_hidden()
