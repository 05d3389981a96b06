"""The table of operations, and the one way to run them."""

import asyncio
import inspect
import math
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Sequence
from functools import cache, partial
from importlib import import_module
from typing import Any, NamedTuple, TypeVar, get_args, get_origin

from shoal._errors import NodeStopped, from_os_error
from shoal._http.control.wire import Document
from shoal._operations.call import Call, Sink
from shoal._station import Station
from shoal.errors import InvalidInput
from shoal_protocol.buffers import Buffer
from shoal_protocol.errors import FormatError

PROGRESS_SECONDS = 0.15

_MODULES = ("files", "storage", "archives", "network", "names", "health", "lifecycle")
_LIFETIMES = ("ttl", "lifetime")

Handler = TypeVar("Handler", bound=Callable[..., Coroutine[Any, Any, Document]])


class Operation(NamedTuple):
    handler: Callable[..., Coroutine[Any, Any, Document]]
    signature: inspect.Signature
    network: bool
    """Whether a node that is started just for this must go online."""


_TABLE: dict[str, Operation] = {}


def operation(name: str, *, network: bool = False) -> Callable[[Handler], Handler]:
    def register(handler: Handler) -> Handler:
        _TABLE[name] = Operation(handler, inspect.signature(handler), network)
        return handler

    return register


@cache
def operations() -> dict[str, Operation]:
    for module in _MODULES:
        import_module(f"{__package__}.{module}")
    return _TABLE


async def perform(
    station: Station,
    name: str,
    arguments: Document,
    source: AsyncIterator[bytes] | None = None,
    sink: Sink | None = None,
    on_progress: Callable[[Document], object] | None = None,
) -> Document:
    """Run an operation. Whatever is the user's or the world's fault comes out as a ShoalError."""
    if name not in operations():
        raise InvalidInput(f"there is no operation {name!r}. Restart the daemon after an upgrade.")
    handler, signature, _ = operations()[name]
    _check_arguments(name, signature, arguments)
    call = Call(station, source or _nothing(), sink or _discard)
    call.progress.label = arguments.get("target", name)
    task = station.begin(_blaming(partial(handler, call, **arguments)), call.progress)
    try:
        while not task.done():
            await asyncio.wait([task], timeout=PROGRESS_SECONDS if on_progress else None)
            if on_progress and isinstance(sent := on_progress(call.snapshot()), Awaitable):
                await sent
    finally:
        await station.cancel([task])
    if task.cancelled():
        raise NodeStopped("the node stopped before it had finished.")
    return task.result()


async def _blaming(work: Callable[[], Awaitable[Document]]) -> Document:
    try:
        return await work()
    except FormatError as error:
        raise InvalidInput(str(error)) from None
    except OSError as error:
        if error.filename is None:
            raise  # From the caller's own stream, or a bug.
        raise from_os_error(error) from error


def _check_arguments(name: str, signature: inspect.Signature, arguments: Document) -> None:
    try:
        signature.bind(None, **arguments)
    except TypeError as error:
        raise InvalidInput(f"{name}: {error}") from None
    for key, value in arguments.items():
        if not _fits(value, signature.parameters[key].annotation):
            is_list = get_origin(signature.parameters[key].annotation) is Sequence
            advice = ". Give a list of strings." if is_list else ""
            raise InvalidInput(f"{name}: {key} cannot be {value!r}{advice}")
        if key in _LIFETIMES and value == 0:
            raise InvalidInput(f"{name}: {key} must be longer than zero. Leave it out for none.")


def _fits(value: object, kind: Any) -> bool:
    """No argument of any operation is negative, or has a NUL in it."""
    if get_origin(kind) is Sequence:
        return isinstance(value, list | tuple) and all(_fits(item, str) for item in value)
    if get_origin(kind) is dict:
        return isinstance(value, dict)
    if kinds := get_args(kind):
        return any(_fits(value, option) for option in kinds)
    if kind in (int, float):
        return isinstance(value, (int, kind)) and 0 <= value < math.inf
    return isinstance(value, kind) and not (isinstance(value, str) and "\0" in value)


async def _nothing() -> AsyncIterator[bytes]:
    yield b""


async def _discard(data: Buffer) -> None:
    pass
