"""Stored sites in a real browser: what they can do, and what they cannot."""

import io
import json
import wave

import pytest

from tests.support.browser import open_page
from tests.support.trees import write_tree

SITE = {
    "index.html": b"""<!doctype html><link rel="stylesheet" href="css/site.css">
        <h1>Stored</h1><img src="logo.svg"><audio src="tone.wav" preload="metadata"></audio>
        <script type="module" src="js/main.js"></script>""",
    "css": {"site.css": b"h1 { color: rgb(1, 2, 3) }"},
    "logo.svg": b'<svg xmlns="http://www.w3.org/2000/svg" width="17" height="5"/>',
    "js": {"main.js": b"document.title = (await (await fetch('data.json')).json()).title"},
    "data.json": b'{"title": "loaded"}',
}
SEEK = """async () => {
    const audio = document.querySelector('audio')
    const event = name => new Promise(done => audio.addEventListener(name, done, {once: true}))
    if (audio.readyState < 1) await event('loadedmetadata')
    audio.currentTime = 230
    await event('seeked')
    return [audio.currentTime, audio.duration]
}"""
# Every way that a page has to send a body. The answers of the first two are reported.
TRY_WRITES = """async url => {
    const outcome = promise => promise.then(answer => answer.status, () => 'blocked')
    const form = new FormData()
    form.append('file', new Blob(['x']), 'x.txt')
    navigator.sendBeacon(url, 'daemon')
    return [
        await outcome(fetch(url, {method: 'POST', body: form})),
        await outcome(fetch(url, {method: 'POST', body: 'x', headers: {'X-Filename': 'x'}})),
        await outcome(fetch(url, {method: 'POST', body: 'x', mode: 'no-cors',
                                  referrerPolicy: 'no-referrer', credentials: 'include'})),
    ].slice(0, 2)
}"""


def four_minutes_of_sound():
    with wave.open(data := io.BytesIO(), "wb") as sound:
        sound.setparams((2, 2, 44_100, 0, "NONE", ""))
        sound.writeframes(bytes(4 * 44_100 * 240))
    return data.getvalue()


@pytest.fixture
def node(shoal_cluster):
    return shoal_cluster.add_node(env={"SHOAL_HTTP_HOSTS": "foreign.test"})


def site_urls(node, root):
    """On the shared origin, and by way of a redirect on an origin of its own."""
    return [
        f"{node.http.replace('127.0.0.1', host)}/ipfs/{root}/"
        for host in ("127.0.0.1", "localhost")
    ]


async def test_a_stored_site_loads_and_its_audio_seeks(node, tmp_path):
    root = node.add(write_tree(tmp_path / "site", SITE | {"tone.wav": four_minutes_of_sound()}))
    async with open_page() as page:
        ranges = []
        page.on("response", lambda answer: ranges.append(answer.headers.get("content-range", "")))
        for url in site_urls(node, root):
            ranges.clear()
            await page.goto(url)
            await page.wait_for_function("document.title == 'loaded'")
            color = await page.evaluate("getComputedStyle(document.querySelector('h1')).color")
            assert color == "rgb(1, 2, 3)"
            assert await page.evaluate("document.querySelector('img').naturalWidth") == 17
            assert await page.evaluate(SEEK) == [230, 240]
            assert any(text and not text.startswith("bytes 0-") for text in ranges)
        assert page.url.startswith(f"http://{root}.ipfs.localhost:")
        assert await page.evaluate("localStorage.kept = 'yes'") == "yes"


async def test_no_page_can_upload_or_call_the_control_port(node, tmp_path):
    root = node.add(write_tree(tmp_path / "site", SITE))
    control = json.loads((node.repo / "control.json").read_text())["url"]
    pins = node.json("pin", "ls")
    foreign = f"{node.http.replace('127.0.0.1', 'foreign.test')}/ipfs/{root}/"
    async with open_page() as page:
        answers = []
        page.on("response", answers.append)
        for url in (*site_urls(node, root), f"{node.http}/ipfs/{root}/logo.svg", foreign):
            await page.goto(url)
            assert await page.evaluate(TRY_WRITES, f"{node.http}/upload") == [403, "blocked"]
            assert await page.evaluate(TRY_WRITES, f"{control}/api/add") == ["blocked"] * 2
        # Not even a page with the gateway's very origin, as no stored page has.
        await page.goto(f"{node.http}/healthz")
        assert await page.evaluate(TRY_WRITES, "/upload") == [403, 403]
        for port in (node.http, control):
            rebound = await page.goto(port.replace("127.0.0.1", "rebound.test") + "/healthz")
            assert rebound.status == 403
    # A page cannot see the answer to a no-cors request, but the browser can.
    posts = [answer for answer in answers if answer.request.method == "POST"]
    assert {answer.url for answer in posts} == {f"{node.http}/upload", f"{control}/api/add"}
    assert {answer.status for answer in posts} == {403}
    assert node.json("pin", "ls") == pins
