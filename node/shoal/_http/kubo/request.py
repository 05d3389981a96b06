"""One call of the API: its arguments, its options and its files."""

import re
from collections.abc import AsyncGenerator, AsyncIterator, Callable
from contextlib import aclosing, asynccontextmanager
from typing import Any, TypedDict, TypeVar
from urllib.parse import parse_qsl

from aiohttp import web

from shoal._defaults import TIMEOUT_SECONDS
from shoal._exchange.session import Session
from shoal._files.entry import DagEntry
from shoal._files.paths import Target
from shoal._files.resolver import Located, resolve, resolve_link
from shoal._http.errors import HttpError
from shoal._http.kubo.endpoint import Endpoint
from shoal._http.kubo.notation import CidSpelling, parse_go_duration
from shoal._http.request_body import FormPart, RequestBody
from shoal._operations.fetching import Open
from shoal._operations.operation import Operation
from shoal._operations.runner import Runner
from shoal._operations.types import Out, R, Streams
from shoal._progress import ProgressState
from shoal.errors import InvalidInput
from shoal_protocol import FormatError
from shoal_protocol.formats import Cid, multibase

T = TypeVar("T")

MAX_STDIN_BYTES = 8 * 1024 * 1024
MAX_STDIN_LINES = 100_000

_BOOLEANS = dict.fromkeys(("", "1", "t", "true"), True) | dict.fromkeys(("0", "f", "false"), False)
_INTEGER = re.compile(r"[+-]?(0x[0-9a-f]{1,16}|0o?[0-7]{1,22}|[1-9][0-9]{0,18}|0)")


class NetworkOptions(TypedDict):
    timeout: float
    local: bool


class RpcRequest:
    def __init__(
        self, runner: Runner, http: web.BaseRequest, endpoint: Endpoint[Any], idle_seconds: float
    ) -> None:
        self.runner, self._endpoint = runner, endpoint
        self.progress = ProgressState()
        self.arguments: list[str] = []
        self._options: dict[str, str] = {}
        self._has_files = http.content_type == "multipart/form-data"
        limit = runner.core.settings.http_max_upload
        self._body = RequestBody(http, limit, idle_seconds, "What was under way is not pinned.")
        query = http.raw_path.partition("?")[2]
        for key, value in parse_qsl(query, keep_blank_values=True, errors="surrogateescape"):
            self._take(key, value)
        self._refuse_unsupported()

        self.time_limit = self.parsed("timeout", parse_go_duration) or None
        """For the whole call. Zero means none."""
        self.network: NetworkOptions = {
            "timeout": max(TIMEOUT_SECONDS, self.time_limit or 0),
            "local": self.flag("offline"),
        }
        base = self.parsed("cid-base", multibase.find_base)
        upgrade = self.flag("upgrade-cidv0-in-output", base not in (None, "base58btc"))
        self.spell = CidSpelling(base or "base32", upgrade)

    def _take(self, key: str, value: str) -> None:
        name = self._endpoint.names.get(key)
        if key == "arg":
            self.arguments.append(value)
        elif name and self._options.setdefault(name, value) != value:
            raise HttpError(400, f"the option {name!r} is given twice, with different values.")

    def _refuse_unsupported(self) -> None:
        for name, harmless in self._endpoint.lacks.items():
            value = self._options.get(name, harmless).lower()
            if harmless in ("true", "false"):
                is_harmless = _BOOLEANS.get(value) == (harmless == "true")
            else:
                is_harmless = value == harmless
            if not is_harmless:
                raise unsupported_option(name, self._options[name])

    async def read_arguments(self) -> None:
        """Complete `arguments` from the body, and check that nothing is missing."""
        endpoint = self._endpoint
        if endpoint.upload and not self._has_files:
            raise HttpError(400, f"file argument '{endpoint.upload}' is required")
        has_room = endpoint.most is None or len(self.arguments) < endpoint.most
        if endpoint.from_stdin and self._has_files and has_room:
            self.arguments += await self._lines_of_body()
        if missing := endpoint.required[len(self.arguments) :]:
            raise HttpError(400, f'argument "{missing[0]}" is required')
        if endpoint.most is not None and len(self.arguments) > endpoint.most:
            count = len(self.arguments)
            raise HttpError(400, f"expected {endpoint.most} argument(s), got {count}")

    async def _lines_of_body(self) -> list[str]:
        text = bytearray()
        async with aclosing(self.parts()) as parts:
            async for part in parts:
                async for piece in part.pieces:
                    text += piece
                    if len(text) > MAX_STDIN_BYTES:
                        raise HttpError(413, f"the arguments exceed {MAX_STDIN_BYTES} bytes.")
        if text.count(b"\n") > MAX_STDIN_LINES:
            raise HttpError(413, f"there are more than {MAX_STDIN_LINES:,} arguments.")
        lines = text.decode(errors="surrogateescape").removesuffix("\n").split("\n") if text else []
        return [line.removesuffix("\r") for line in lines]

    def parts(self) -> AsyncGenerator[FormPart, None]:
        return self._body.parts()

    # Options

    def text(self, name: str, default: str = "") -> str:
        return self._given(name) or default

    def parsed(self, name: str, parse: Callable[[str], T]) -> T | None:
        """None if the option is absent or empty."""
        try:
            return parse(text) if (text := self._given(name)) else None
        except FormatError as error:
            raise HttpError(400, f"bad value for the option {name!r}: {error}.") from None

    def flag(self, name: str, default: bool = False) -> bool:
        if (text := self._given(name)) is None:
            return default
        if text.lower() not in _BOOLEANS:
            raise HttpError(400, f"the option {name!r} is true or false, not {text[:40]!r}.")
        return _BOOLEANS[text.lower()]

    def number(self, name: str) -> int | None:
        return self.parsed(name, _parse_integer)

    def _given(self, name: str) -> str | None:
        return self._options.get(self._endpoint.names[name])

    # Running it

    async def perform(
        self, operation: Operation[R, Out], sink: Callable[[Out], object] | None = None
    ) -> R:
        return await self.runner.perform(operation, Streams(sink=sink), self.progress)

    @asynccontextmanager
    async def session(self, target: Target) -> AsyncIterator[tuple[Session, Located]]:
        """A session, and the target with any name in it resolved."""
        local = self.network["local"]
        opening = Open(target, self.network["timeout"], local_name=local, local_blocks=local)
        session, located = await self.runner.run_inline(opening, self.progress)
        async with session:
            yield session, located

    @asynccontextmanager
    async def open(self, target: Target) -> AsyncIterator[tuple[Session, DagEntry]]:
        async with self.session(target) as (session, (root, segments, _)):
            yield session, await resolve(session, root, segments, follow_manifests=False)

    @asynccontextmanager
    async def open_link(
        self, target: Target
    ) -> AsyncIterator[tuple[Session, Cid, tuple[bytes, ...]]]:
        """As `open`, for a command that may not need the last block, or takes any bytes for one."""
        async with self.session(target) as (session, (root, segments, _)):
            yield session, *await resolve_link(session, root, segments)


def unsupported_option(name: str, value: str, advice: str = "") -> InvalidInput:
    shown = f"{name}={value[:60]}" if value else name
    return InvalidInput(f"Shoal does not support the option {shown}. {advice}".strip())


def _parse_integer(text: str) -> int:
    """As Go reads it: a leading zero means octal."""
    if not _INTEGER.fullmatch(text := text.lower()):
        raise FormatError(f"{text[:40]!r} is not a whole number")
    return int(text, 8 if re.match(r"[+-]?0[0-7]", text) else 0)
