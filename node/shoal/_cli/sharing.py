"""`shoal share`: a throw-away private node that holds one path."""

import asyncio
import shlex
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from shoal._cli.logs import start_command_logging
from shoal._cli.options import json_wanted
from shoal._cli.output import note, report, size
from shoal._cli.progress_bar import ProgressBar
from shoal._cli.run import warn
from shoal._config.load import Config, load_config
from shoal._http.control.wire import Document
from shoal._operations.table import perform
from shoal._platform.event_loop import run_node
from shoal._station import Station, open_station


def share_until_stopped(path: str, selection: Document, flags: Document) -> None:
    with tempfile.TemporaryDirectory(prefix="shoal-share-") as repo:
        config = load_config(Path(repo), {**flags, "private": True}, port=0, guest=True)
        start_command_logging(config.settings.log_level == "debug")
        run_node(_share(config, path, selection))


async def _share(config: Config, path: str, selection: Document) -> None:
    async with open_station(config) as station:
        added = await _index(station, path, selection)
        invited = await perform(station, "invite", {})
        invite = invited["invite"]
        added["warnings"] += invited["warnings"]
        warn(added)
        name = added["name"] or added["cid"]
        output = f"./{name}" if name.startswith("-") else name
        command = shlex.join(["shoal", "get", added["cid"], "--join", invite, "-o", output])
        if not json_wanted():
            note(f"Sharing {name} ({size(added['size'])}) until Ctrl-C. The receiver runs:\n")
        report({**added, "invite": invite, "command": command}, [command])
        _narrate(station)
        with suppress(asyncio.CancelledError):
            await asyncio.Event().wait()


async def _index(station: Station, path: str, selection: Document) -> Document:
    bar = ProgressBar()
    show = bar.show if sys.stderr.isatty() else None
    arguments = {"path": path, **selection, "in_place": True, "preserve": True}
    try:
        return await perform(station, "add", arguments, on_progress=show)
    finally:
        bar.clear()


def _narrate(station: Station) -> None:
    host, exchange = station.core.host, station.core.exchange
    host.on_connected.subscribe(lambda link: note(f"{link.remote_addr.ip} has connected"))
    host.on_disconnected.subscribe(
        lambda link: note(
            f"{link.remote_addr.ip} has left; {size(exchange.sent_bytes)} sent in all"
        )
    )
