"""A private swarm's members, invites and names on the dashboard."""

import random
import re
import shlex
from contextlib import asynccontextmanager

import pytest
from playwright.async_api import expect

from tests.support.browser import CLIPPED_BUTTONS, open_page
from tests.support.command import shoal

MARKUP = "<img src=x onerror=alert(1)>"
LONGEST_NAME = "W" * 128
NOTICE = "From now on, this swarm admits only its members"
CLIPBOARD = ["clipboard-read", "clipboard-write"]
LOOPBACK = "--listen=/ip4/127.0.0.1/tcp/0", "--http=127.0.0.1:0"

expect.set_options(timeout=60_000)


@pytest.fixture
def laptop(shoal_cluster):
    return shoal_cluster.add_node("--private", "--name=laptop")


@pytest.fixture
def join(shoal_cluster):
    def join(inviter, name):
        invite = inviter.json("invite")["invite"]
        return shoal_cluster.add_node("--join", invite, f"--name={name}", bootstrap=[])

    return join


@asynccontextmanager
async def dashboard(node, **options):
    """Fails if a script of the page fails, or if an alert opens."""
    async with open_page(permissions=CLIPBOARD, **options) as page:
        faults = []

        async def note_alert(dialog):
            faults.append(dialog.message)
            await dialog.dismiss()

        page.on("pageerror", lambda error: faults.append(error))
        page.on("dialog", note_alert)
        await page.goto(node.json("dashboard")["url"])
        yield page
    assert faults == []


def row(page, node):
    own_id = page.locator("[data-heading=ID]").get_by_title(node.peer_id)
    return page.locator("#members tr", has=own_id)


def member_ids(node):
    return {member["id"] for member in node.json("members")["members"]}


async def answer(page, verb):
    await page.get_by_role("alertdialog").get_by_role("button", name=verb).click()


async def remove(page, node):
    await row(page, node).get_by_role("button", name="Remove").click()
    await answer(page, "Remove")
    await expect(page.locator("#member-reports")).to_contain_text("Removed")


async def copied(page, button):
    await button.click()
    await expect(button).to_have_text("Copied")
    return await page.evaluate("navigator.clipboard.readText()")


async def copied_join_flags(page):
    command = await copied(page, page.get_by_role("button", name="Copy the command"))
    assert command == await page.locator(".secret").inner_text()
    program, subcommand, *flags = shlex.split(command)
    assert (program, subcommand, flags[0]) == ("shoal", "daemon", "--join")
    return flags


def refusal(repo, flags):
    return shoal(repo, "daemon", *LOOPBACK, *flags, code=2, timeout=60).err


async def test_a_node_outside_a_private_swarm_shows_no_members(shoal_cluster):
    async with dashboard(shoal_cluster.add_node()) as page:
        await expect(page.get_by_role("region", name="Peers")).to_be_visible()
        for name in ("Members", "Invite"):
            await expect(page.get_by_role("region", name=name)).to_have_count(0)


async def test_the_list_follows_members_without_calling_them(laptop, join):
    nas = join(laptop, "nas")
    async with dashboard(laptop) as page:
        asked = []
        page.on("request", lambda it: it.url.endswith("/members") and asked.append(it))
        await expect(row(page, laptop)).to_contain_text("laptop this machine")
        await expect(row(page, laptop).get_by_role("button", name="Remove")).to_have_count(0)
        await expect(page.locator("#members")).to_contain_text("can still join")

        gpu = join(nas, "gpu")
        await expect(row(page, gpu).locator("[data-heading='Invited by']")).to_contain_text("nas")
        await expect(row(page, gpu)).to_contain_text("online")
        assert await copied(page, row(page, gpu).get_by_title(gpu.peer_id)) == gpu.peer_id
        gpu.stop()
        await expect(row(page, gpu)).to_contain_text("last seen")
        assert {request.post_data for request in asked} == {'{"timeout":0}'}

        await page.get_by_role("button", name="Refresh the members").click()
        await expect(page.locator("#member-reports p")).to_have_text(
            f"No answer from gpu …{gpu.peer_id[-6:]}."
        )


async def test_an_invite_admits_a_daemon_and_is_kept_nowhere(shoal_cluster, laptop):
    cid = laptop.add(b"members only")
    async with dashboard(laptop) as page:
        await page.get_by_role("button", name="Make an invite").click()
        flags = await copied_join_flags(page)
        await expect(page.locator("#invite .warning")).to_contain_text("on this machine only")
        nas = shoal_cluster.add_node(*flags, "--name=nas", bootstrap=[])
        assert shoal(nas.repo, "cat", cid).out == "members only"
        await expect(row(page, nas)).to_contain_text("online")
        assert not laptop.json("members")["closed"]

        kept = "JSON.stringify([localStorage, sessionStorage, document.cookie, location.href])"
        assert flags[1] not in await page.evaluate(kept)
        await page.get_by_role("button", name="Hide the invite").click()
        assert flags[1] not in await page.content()


async def test_a_limited_invite_asks_before_it_closes_the_swarm(shoal_cluster, laptop, tmp_path):
    async with dashboard(laptop) as page:
        await page.get_by_label("One machine only").check()
        await page.get_by_role("button", name="Make an invite").click()
        await expect(page.get_by_role("alertdialog")).to_contain_text(NOTICE)
        await answer(page, "Cancel")
        await expect(page.locator("#invite-form")).to_have_attribute("aria-busy", "false")
        assert not laptop.json("members")["closed"]

        await page.get_by_role("button", name="Make an invite").click()
        await answer(page, "Close and invite")
        flags = await copied_join_flags(page)
        await expect(page.locator("#invite")).not_to_contain_text(NOTICE, ignore_case=True)
        await expect(page.locator("#members")).to_contain_text("This swarm is closed")
        nas = shoal_cluster.add_node(*flags, bootstrap=[])
        assert nas.peer_id in member_ids(laptop)
        assert "used already" in refusal(tmp_path / "second", flags)

        await page.get_by_label("One machine only").uncheck()
        for choice, seconds in (("1 hour", 3600), ("1 day", 86400), ("7 days", 7 * 86400)):
            await page.get_by_label("Expires").select_option(label=f"in {choice}")
            async with page.expect_request("**/api/invite") as sent:  # No question comes first.
                await page.get_by_role("button", name="Make an invite").click()
            assert (await sent.value).post_data_json["expires"] == seconds
            await expect(page.locator("#invite")).to_contain_text("any number of machines until")


async def test_a_removed_member_is_refused_until_it_is_added_back(laptop, join, tmp_path):
    stolen, nas = join(laptop, "old-phone"), join(laptop, "nas")
    async with dashboard(laptop) as page:
        await expect(row(page, nas)).to_contain_text("nas")
        nas.stop()
        await page.get_by_role("button", name="Make an invite").click()
        earlier_invite = await copied_join_flags(page)

        await page.get_by_role("button", name="Remove old-phone").press("Enter")
        for text in ("Remove old-phone?", stolen.peer_id, "All earlier invites end", NOTICE):
            await expect(page.get_by_role("alertdialog")).to_contain_text(text)
        await page.keyboard.press("Enter")  # The focus starts on Cancel.
        await expect(page.get_by_role("alertdialog")).to_be_hidden()
        assert stolen.peer_id in member_ids(laptop)

        await remove(page, stolen)
        await expect(page.locator("#member-reports")).to_contain_text("not told yet: nas")
        await expect(page.locator("#member-reports")).not_to_contain_text(NOTICE, ignore_case=True)
        await expect(page.locator(".removed")).to_contain_text(re.compile("old-phone.*by laptop"))
        await expect(row(page, stolen)).to_have_count(0)
        await expect(page.locator("#invite")).to_contain_text("The invite has ended")
        assert "no longer valid" in refusal(tmp_path / "late", earlier_invite)
        assert "removed" in shoal(stolen.repo, "connect", laptop.addr, code=3).err
        async with dashboard(stolen) as own_page:
            await expect(own_page.locator("#members .warning")).to_contain_text("has been removed")

        await page.get_by_role("button", name="Add back old-phone").click()
        await page.keyboard.press("Escape")  # The last question's "yes" does not carry over.
        await expect(page.get_by_role("alertdialog")).to_be_hidden()
        assert stolen.peer_id not in member_ids(laptop)
        await page.get_by_role("button", name="Add back old-phone").click()
        await answer(page, "Add back")
        await expect(row(page, stolen)).to_contain_text("online")
        await expect(page.locator(".removed")).to_have_count(0)
    assert shoal(stolen.repo, "cat", laptop.add(b"welcome back")).out == "welcome back"


async def test_a_machine_that_the_remover_did_not_know_is_shown_as_left_out(laptop, join):
    nas, phone = join(laptop, "nas"), join(laptop, "phone")
    assert phone.peer_id in member_ids(laptop)
    laptop.stop()
    unknown = join(phone, "newcomer")
    assert unknown.peer_id in member_ids(nas)
    for node in (unknown, phone, nas):
        node.stop()
    laptop.start()
    laptop.run("members", "remove", phone.peer_id, "--yes", "--timeout=1")
    nas.start()
    async with dashboard(laptop) as page:
        await page.get_by_role("button", name="Refresh the members").click()
        former = page.locator(".removed li", has=page.get_by_title(unknown.peer_id))
        await expect(former).to_contain_text("left out by laptop")


async def test_names_show_as_text_wherever_a_peer_does(laptop, join):
    source = join(laptop, MARKUP)
    source.add(random.Random(1).randbytes(3 * 2**20), "--name", "survey.bin", "--publish")
    async with dashboard(laptop) as page:
        await expect(page.locator("#identity")).to_contain_text("laptop")
        await page.get_by_role("button", name="Fetch survey.bin").click()
        for panel in ("#peers", "#catalogue", ".legend", "#members"):
            await expect(page.locator(panel)).to_contain_text(MARKUP)
            await expect(page.locator(panel)).to_contain_text(source.peer_id[-6:])
        for panel in ("#routing", ".map"):
            tooltip = page.locator(panel).get_by_title(f"{MARKUP} ({source.peer_id})")
            await expect(tooltip.first).to_be_visible()
        await remove(page, source)
        for panel in ("#question", ".removed", "#member-reports"):
            await expect(page.locator(panel)).to_contain_text(MARKUP)
        assert await page.locator("main img, dialog img").count() == 0


async def test_of_two_members_with_one_name_the_chosen_one_is_removed(laptop, join):
    staying, leaving = join(laptop, "gpu"), join(laptop, "gpu")
    async with dashboard(laptop) as page:
        for node in (staying, leaving):
            await expect(page.locator("#peers")).to_contain_text(f"gpu …{node.peer_id[-6:]}")
        await remove(page, leaving)
        await expect(page.locator("#member-reports")).to_contain_text("1 other member confirmed")
    assert member_ids(staying) == {laptop.peer_id, staying.peer_id}


async def test_the_longest_names_fit_a_phone(shoal_cluster, join):
    first = shoal_cluster.add_node("--private", f"--name={LONGEST_NAME}")
    source, leaving, away = (join(first, LONGEST_NAME) for _ in range(3))
    source.add(bytes(range(256)) * 9000, "--name", "survey.bin", "--publish")
    away.stop()

    async def check_widths(page):
        for width in (390, 320, 641, 901, 1140, 1280):
            await page.set_viewport_size({"width": width, "height": 844})
            assert await page.evaluate(CLIPPED_BUTTONS) == [], width
            assert await page.evaluate("document.documentElement.scrollWidth") <= width
            for card in await page.locator(".card").all():
                assert await card.evaluate("it => it.scrollWidth <= it.clientWidth"), width

    async with dashboard(first) as page:
        await page.get_by_role("button", name="Fetch survey.bin").click()
        await expect(page.locator(".legend")).to_contain_text(LONGEST_NAME)
        await row(page, leaving).get_by_role("button", name="Remove").click()
        await expect(page.get_by_role("alertdialog")).to_contain_text(NOTICE)
        await check_widths(page)
        await answer(page, "Remove")
        await expect(page.locator("#member-reports")).to_contain_text("not told yet")
        await page.get_by_role("button", name="Make an invite").click()
        await expect(page.locator(".secret")).to_be_visible()
        await check_widths(page)


async def test_failures_are_shown_where_they_happen(laptop, join):
    nas = join(laptop, "nas")
    failure = '{"error": "failed", "message": "it broke."}\n'
    async with dashboard(laptop) as page:
        await page.route(
            re.compile("/api/(invite|members/remove)"), lambda r: r.fulfill(body=failure)
        )
        await page.get_by_role("button", name="Make an invite").click()
        await row(page, nas).get_by_role("button", name="Remove").click()
        await answer(page, "Remove")
        await page.route("**/api/members", lambda route: route.fulfill(body=failure))
        for panel in ("#invite", "#member-reports", "#members"):
            await expect(page.locator(panel)).to_contain_text("it broke.")
        await expect(page.locator("#trouble")).to_be_hidden()
