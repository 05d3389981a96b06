"""A private swarm's copies on the dashboard."""

import json
import re

from playwright.async_api import expect

from tests.interop.test_dashboard_members import LONGEST_NAME, MARKUP, dashboard
from tests.support.browser import CLIPPED_BUTTONS

PHONE = {"width": 390, "height": 700}
FILE_NAME = "<img src=y onerror=alert(2)>"
ZONE = "<img src=z onerror=alert(3)>"


def holder_row(page, node):
    return page.locator("#holders tr", has=page.get_by_title(node.peer_id))


async def expect_totals(page, *texts):
    await expect(page.locator("#copy-totals li")).to_have_text(list(texts))


async def test_a_killed_holder_is_noticed_and_explained(shoal_cluster):
    laptop = shoal_cluster.add_node("--private", "--name=laptop")
    flags = "--join", laptop.json("invite")["invite"], "--offer=8MiB"
    async with dashboard(laptop, viewport=PHONE) as page:
        asked = []
        page.on("request", lambda request: asked.append(request.url))
        panel = page.get_by_role("region", name="Copies")
        notice = page.locator("#shortage")
        await expect(page.get_by_role("region", name="Members")).to_be_visible()
        await expect(panel).to_have_count(0)

        nas = shoal_cluster.add_node(*flags, "--name=nas", bootstrap=[])
        hostile = shoal_cluster.add_node(*flags, f"--name={MARKUP}", f"--zone={ZONE}", bootstrap=[])
        await expect(panel).to_contain_text("No copies are wanted")
        cid = laptop.add(b"survey" * 1000, "--name", FILE_NAME, "--copies=2", "--wait")
        await expect_totals(page, "1 root wanted", "0 short of copies", "0 with no copy online")
        await expect(notice).to_be_empty()
        await expect(page.locator("#own-copies")).to_contain_text("offers no space")
        for text in (MARKUP, ZONE, "online", "8.0 MiB"):
            await expect(holder_row(page, hostile)).to_contain_text(text)
        bar = holder_row(page, hostile).get_by_role("progressbar")
        await expect(bar).to_have_attribute("value", re.compile(r"^0\.0+[1-9]"))

        hostile.kill()
        await expect(notice).to_contain_text("1 of 1 root is short of copies.")
        await expect(notice).to_be_in_viewport(ratio=1)
        await notice.get_by_role("button", name="Show why").press("Enter")
        await expect(panel).to_be_focused()
        short = page.locator("#short-roots")
        await expect(short).to_be_in_viewport()
        for text in (FILE_NAME, "1/2", f"{MARKUP} is offline"):
            await expect(short).to_contain_text(text)
        await expect(short.get_by_title(cid)).to_be_visible()
        await expect(page.locator("#more-short-roots")).to_be_empty()
        await expect(holder_row(page, hostile)).to_contain_text("offline")
        await expect(bar).to_have_count(0)
        assert await panel.locator("img").count() == 0

        nas.kill()
        await expect_totals(page, "1 root wanted", "1 short of copies", "1 with no copy online")
        await expect(notice).to_contain_text("1 with no copy online")

        laptop.run("copies", "set", cid, "0", "--timeout=1")
        await expect(notice).to_be_empty()
        await expect(short).to_be_empty()
        assert [url for url in asked if "/api/copies" in url] == []


async def test_every_trouble_is_shown_and_fits_any_width(shoal_cluster):
    nas = shoal_cluster.add_node(
        "--private", "--offer=8MiB", f"--name={LONGEST_NAME}", f"--zone={LONGEST_NAME}"
    )
    nas.add(b"survey", "--name", LONGEST_NAME, "--copies=2")
    async with dashboard(nas) as page:
        own = page.locator("#own-copies")
        await expect(own).to_contain_text("of 8.0 MiB used by 1 copy")
        await expect(page.locator("#short-roots")).to_contain_text("too few holders")

        status = nas.json("status")
        status["copies"] |= {"wanted": 50, "short": 41}
        status["copies"]["here"] |= {"damaged": 1, "withdrawn": 2, "orphaned": 3}
        status["copies"]["here"] |= {"retiring": True, "save_failure": MARKUP}
        body = json.dumps({"result": status}) + "\n"
        await page.route("**/api/status", lambda route: route.fulfill(body=body))
        await expect(page.locator("#more-short-roots")).to_contain_text("and 40 more")
        for text in ("1 copy damaged", "2 copies withdrawn", "3 copies orphaned", "retiring"):
            await expect(own).to_contain_text(text)
        await expect(own).to_contain_text(MARKUP)

        for width in (320, 390, 570, 641, 770, 901, 1280):
            await page.set_viewport_size({"width": width, "height": 844})
            assert await page.evaluate(CLIPPED_BUTTONS) == [], width
            assert await page.evaluate("document.documentElement.scrollWidth") <= width
            for part in await page.locator("#copies, #copies .rows").all():
                assert await part.evaluate("it => it.scrollWidth <= it.clientWidth"), width
