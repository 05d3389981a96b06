"""Starts a node for the length of one operation."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from shoal._cli.logs import start_command_logging
from shoal._cli.streams import Write
from shoal._config.load import load_config
from shoal._http.control.wire import Document
from shoal._operations.table import operations, perform
from shoal._platform.event_loop import run_node
from shoal._runtime.threads import unblock, unblocked
from shoal._station import open_station
from shoal_protocol.buffers import Buffer


def call_in_process(
    repo: str,
    invite: str | None,
    operation: str,
    arguments: Document,
    source: Iterator[bytes] | None,
    sink: Write | None,
    on_progress: Callable[[Document], None] | None,
) -> Document:
    config = load_config(Path(repo), {"join": invite}, guest=invite is not None)
    online = operations()[operation].network
    if online:
        # It only dials: no peer should come to count on a node that is about to leave.
        config = replace(config, settings=replace(config.settings, listen=()))
    start_command_logging(config.settings.log_level == "debug")

    async def write(data: Buffer) -> None:
        if sink:
            await unblock(lambda: sink(bytes(data)))

    async def main() -> Document:
        async with open_station(config, online=online) as station:
            pieces = unblocked(source) if source else None
            return await perform(station, operation, arguments, pieces, write, on_progress)

    return run_node(main())
