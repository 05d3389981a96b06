"""Waits that background loops share."""

import asyncio


async def woken(event: asyncio.Event, deadline: float | None) -> bool:
    """Wait for the event until `deadline` on the loop's clock, and clear it. True if it came."""
    try:
        async with asyncio.timeout_at(deadline):
            await event.wait()
    except TimeoutError:
        return False
    event.clear()
    return True


def pulse(event: asyncio.Event) -> None:
    """Wake those who wait now, to look at their condition again."""
    event.set()
    event.clear()


def now() -> float:
    return asyncio.get_running_loop().time()
