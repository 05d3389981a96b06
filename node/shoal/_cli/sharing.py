"""`shoal share`: a throw-away private node that holds one path."""

import asyncio
import shlex
import sys
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from shoal._cli.logs import start_command_logging
from shoal._cli.options import json_wanted
from shoal._cli.output import note, report, size
from shoal._cli.progress_bar import ProgressBar
from shoal._cli.run import warn
from shoal._config.load import Config, load_config
from shoal._daemon import open_node
from shoal._operations.add import Add, AddResult
from shoal._operations.network import MakeInvite
from shoal._operations.runner import Runner
from shoal._operations.types import Streams
from shoal._platform.event_loop import run_node


def share_until_stopped(adding: Add, flags: Mapping[str, object]) -> None:
    with tempfile.TemporaryDirectory(prefix="shoal-share-") as repo:
        config = load_config(Path(repo), {**flags, "private": True}, port=0, guest=True)
        start_command_logging(config.settings.log_level == "debug")
        run_node(_share(config, adding))


async def _share(config: Config, adding: Add) -> None:
    async with open_node(config) as runner:
        added = await _index(runner, adding)
        invited = await runner.perform(MakeInvite())
        invite = invited["invite"]
        added["warnings"] += invited["warnings"]
        warn(added)
        name = added["name"] or added["cid"]
        output = f"./{name}" if name.startswith("-") else name
        command = shlex.join(["shoal", "get", added["cid"], "--join", invite, "-o", output])
        if not json_wanted():
            note(f"Sharing {name} ({size(added['size'])}) until Ctrl-C. The receiver runs:\n")
        report({**added, "invite": invite, "command": command}, [command])
        _report_receivers(runner)
        with suppress(asyncio.CancelledError):
            await asyncio.Event().wait()


async def _index(runner: Runner, adding: Add) -> AddResult:
    bar = ProgressBar()
    show = bar.show if sys.stderr.isatty() else None
    try:
        return await runner.perform(adding, Streams(on_progress=show))
    finally:
        bar.clear()


def _report_receivers(runner: Runner) -> None:
    host, exchange = runner.core.host, runner.core.exchange
    host.on_connected.subscribe(lambda link: note(f"{link.remote_addr.ip} has connected"))
    host.on_disconnected.subscribe(
        lambda link: note(
            f"{link.remote_addr.ip} has left; {size(exchange.sent_bytes)} sent in all"
        )
    )
