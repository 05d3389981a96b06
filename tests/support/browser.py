"""Headless Chromium that can reach nothing but loopback."""

import os
import shutil
from contextlib import asynccontextmanager

from playwright.async_api import async_playwright

# Names under .test lead to loopback, as a rebinding attacker's would. Other names do not resolve.
_HOST_RULES = (
    "MAP *.test 127.0.0.1, MAP *.localhost 127.0.0.1, MAP localhost 127.0.0.1, "
    "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
)
_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--no-proxy-server",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    f"--host-resolver-rules={_HOST_RULES}",
]

CLIPPED_BUTTONS = """() => [...document.querySelectorAll("button")].filter((button) => {
    const own = button.getBoundingClientRect();
    const frame = (button.closest(".rows, .card") ?? document.body).getBoundingClientRect();
    const outside = own.left < frame.left || own.right > Math.min(frame.right, innerWidth);
    return outside || button.scrollWidth > button.clientWidth + 1;
}).map((button) => button.ariaLabel ?? button.textContent)"""


def find_chromium():
    for name in (os.environ.get("SHOAL_CHROMIUM"), "chromium", "chromium-browser", "google-chrome"):
        if name and (path := shutil.which(name)):
            return path
    raise RuntimeError("Chromium was not found. Install it, or set SHOAL_CHROMIUM to its path.")


@asynccontextmanager
async def open_page(**options):
    """A Playwright page in a fresh browser. `options` go to `new_context`: viewport and so on."""
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=find_chromium(), args=_FLAGS)
        try:
            context = await browser.new_context(**options)
            context.set_default_timeout(60_000)
            yield await context.new_page()
        finally:
            await browser.close()
