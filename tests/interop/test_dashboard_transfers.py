"""Cancelling transfers from the dashboard, whichever door started them."""

import asyncio
import random
import subprocess

import pytest
from playwright.async_api import expect

import shoal
from shoal_simnet import Cluster
from shoal_simnet._real.process import started
from shoal_simnet._real.shoal import RelayProcess
from tests.support.browser import open_page
from tests.support.command import NOBODY_HAS, on_terminal, start

CANCELLED = "cancelled from the dashboard"

expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def cluster():
    with Cluster() as cluster:
        cluster.add_node(env={"SHOAL_UPLOAD_LIMIT": "2MB/s"})
        cluster.add_node()
        yield cluster
        assert "Traceback" not in cluster[1].log()


@pytest.fixture
def slow_cid(cluster, request):
    """Content that takes 12 s to fetch."""
    return cluster[0].add(random.Random(request.node.name).randbytes(24 * 10**6))


@pytest.fixture
async def page(cluster):
    async with open_page() as page:
        faults = []
        page.on("pageerror", faults.append)
        await page.goto(cluster[1].json("dashboard")["url"])
        yield page
    assert faults == []


def cancel_button(page, label):
    return page.get_by_role("button", name=f"Cancel the transfer of {label}")


async def cancel_under_way(page, label):
    row = page.locator(".transfer", has=cancel_button(page, label))
    await expect(row).to_contain_text("MiB/s")
    await cancel_button(page, label).click()


async def test_a_command_fails_and_can_be_resumed(cluster, page, slow_cid, tmp_path):
    with start(cluster[1].repo, "get", slow_cid, "-o", tmp_path / "survey.bin") as command:
        await cancel_under_way(page, tmp_path / "survey.bin")
        _, complaint = command.communicate(timeout=60)
    assert command.returncode == 1 and CANCELLED in complaint.decode()
    assert not (tmp_path / "survey.bin").exists()
    await expect(page.locator(".transfer", has_text="survey.bin")).to_contain_text("cancelled")
    resumed = cluster[1].json("get", slow_cid, "-o", tmp_path / "survey.bin")
    assert resumed["fetched_bytes"] < resumed["size"]


async def test_a_command_whose_output_is_not_read_is_told(cluster, page, slow_cid):
    with start(cluster[1].repo, "cat", slow_cid) as command:
        await cancel_under_way(page, slow_cid)
        _, complaint = command.communicate(timeout=60)
    assert command.returncode == 1 and CANCELLED in complaint.decode()


async def test_python_gets_an_error_and_the_keyboard_stays_on_its_transfer(cluster, page):
    async with shoal.Client(cluster[1].repo) as client:
        calls = {}
        for name in ("first", "second", "third"):
            calls[name] = asyncio.create_task(client.pin(NOBODY_HAS, name=name, timeout=600))
            await expect(cancel_button(page, name)).to_be_visible()
        await cancel_button(page, "second").focus()
        calls["first"].cancel()
        await expect(cancel_button(page, "first")).to_have_count(0)
        await page.keyboard.press("Enter")
        with pytest.raises(shoal.errors.ShoalError, match=CANCELLED):
            await calls["second"]
        await expect(page.locator("#transfer-list")).to_be_focused()
        assert not calls["third"].done()
        calls["third"].cancel()


@pytest.mark.parametrize("flag", ["--http1.1", "--http1.0"])
async def test_a_gateway_download_is_cut_short(cluster, page, slow_cid, tmp_path, flag):
    url = f"{cluster[1].http}/ipfs/{slow_cid}?format=tar&filename=survey.tar"
    words = ["curl", "-s", "--noproxy", "*", flag, "-o", tmp_path / "out", url]
    with subprocess.Popen(words) as curl:
        await cancel_under_way(page, "survey.tar")
        assert curl.wait(timeout=60) == 56  # The connection was reset.
    assert cluster[1].json("status")["transfers"] == 0


async def test_the_dashboards_own_fetch_and_save_can_be_cancelled(cluster, page, tmp_path):
    (tmp_path / "atlas").mkdir()
    (tmp_path / "atlas/map.tiff").write_bytes(random.Random(1).randbytes(60 * 10**6))
    cluster[0].add(tmp_path / "atlas", "--publish")
    await page.get_by_role("button", name="Refresh").click()
    await page.get_by_role("button", name="Fetch atlas").click()
    await cancel_under_way(page, "atlas")
    await expect(page.locator("#fetched")).to_contain_text(CANCELLED)
    assert cluster[1].json("pin", "ls")["pins"] == []

    await page.get_by_role("button", name="Browse atlas").click()
    async with page.expect_download() as download:
        await page.get_by_role("button", name="Save map.tiff").click()
    await page.keyboard.press("Escape")
    await cancel_under_way(page, "map.tiff")
    assert await (await download.value).failure()


async def test_a_relayed_peer_and_its_transfer_say_so(tmp_path):
    relayed = {"SHOAL_HOLE_PUNCHING": "false"}
    with started(RelayProcess(tmp_path / "relay")) as relay, Cluster() as cluster:
        source = cluster.add_node(f"--relay={relay.string}", env=relayed)
        node = cluster.add_node(bootstrap=[], env=relayed)
        node.run("connect", source.json("id")["addrs"][-1])
        shown = on_terminal(
            node.repo, "get", source.add(bytes(range(256)) * 9000), "-o", tmp_path / "f"
        )
        assert "relayed" in shown and "This came through a relay" in shown
        async with open_page() as page:
            await page.goto(node.json("dashboard")["url"])
            await expect(page.locator("#peers [data-heading=Path]")).to_have_text(
                ["direct", "relayed"]
            )
            await expect(page.locator("#peers")).to_contain_text("`hole_punching` is off")
            await expect(page.locator(".transfer .legend")).to_contain_text("relayed")
