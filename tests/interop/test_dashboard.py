"""The dashboard in headless Chromium."""

import random
from pathlib import Path

import pytest
from playwright.async_api import expect

from shoal_simnet import Cluster
from tests.support.browser import open_page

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
        await expect(page.locator("#drop")).to_be_visible()
        browser = await page.context.new_cdp_session(page)
        data = {"items": [], "files": [str(tmp_path / "site")], "dragOperationsMask": 1}
        for step in ("dragEnter", "dragOver", "drop"):
            event = {"type": step, "x": 200, "y": 200, "data": data}
            await browser.send("Input.dispatchDragEvent", event)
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
