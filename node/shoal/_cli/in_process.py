"""Starts a node for the length of one operation."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from shoal._cli.logs import start_command_logging
from shoal._config.load import load_config
from shoal._daemon import open_node
from shoal._operations.operation import Operation
from shoal._operations.types import Json, Out, Streams
from shoal._platform.event_loop import run_node
from shoal._progress import ProgressReport
from shoal._runtime.threads import in_thread, iterate_in_thread


def call_in_process(
    repo: str,
    invite: str | None,
    request: Operation[Json, Out],
    source: Iterator[bytes] | None,
    sink: Callable[[Out], object] | None,
    on_progress: Callable[[ProgressReport], object],
) -> Json:
    config = load_config(Path(repo), {"join": invite}, guest=invite is not None)
    if request.NETWORK:
        # It only dials: no peer should come to count on a node that is about to leave.
        config = replace(config, settings=replace(config.settings, listen=()))
    start_command_logging(config.settings.log_level == "debug")

    async def write(item: Out) -> None:
        if sink:
            await in_thread(lambda: sink(item))

    async def main() -> Json:
        async with open_node(config, online=request.NETWORK) as runner:
            pieces = iterate_in_thread(source) if source else None
            return await runner.perform(request, Streams(pieces, write, on_progress))

    return run_node(main())
