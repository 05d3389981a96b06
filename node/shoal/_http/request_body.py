"""Reading request bodies, with limits on size and idle time. A truncated body is an error."""

import asyncio
import re
from collections.abc import AsyncGenerator, Awaitable
from contextlib import aclosing
from typing import NamedTuple, TypeVar
from urllib.parse import unquote

from aiohttp import BodyPartReader, HttpVersion11, MultipartReader, web
from aiohttp.http_exceptions import HttpProcessingError

from shoal._http.errors import HttpError
from shoal._units import format_duration, format_size
from shoal.errors import InvalidInput

T = TypeVar("T")

PART_READ_BYTES = 256 * 1024

_PARAMETER = re.compile(r';\s*([\w*-]+)\s*=\s*(?:"((?:\\\\|\\"(?=[^"]*")|[^"])*+)"|([^;\s]*))')
# Browsers and curl escape by percent, and only these three. Other clients use a backslash.
_ESCAPE = re.compile(r'%22|%0D|%0A|\\["\\]')
_BACKSLASH_ESCAPE = re.compile(r'\\["\\]')

Pieces = AsyncGenerator[bytes, None]


class FormPart(NamedTuple):
    disposition: str
    media_type: str | None
    pieces: Pieces
    """To be read to its end before the next part is asked for."""

    @property
    def name(self) -> str:
        return _parameters(self.disposition).get("name", "")

    @property
    def filename(self) -> str:
        return filename_in(self.disposition)


class RequestBody:
    """To be read once, as `pieces`, `files` or `parts`."""

    def __init__(
        self,
        request: web.BaseRequest,
        limit: int,
        idle_seconds: float,
        outcome: str = "Nothing was kept.",
    ) -> None:
        """`outcome` ends the message of an error in the body."""
        self._outcome = outcome
        self._request = request
        self._limit = limit
        self._idle_seconds = idle_seconds

    async def pieces(self) -> Pieces:
        await self._begin()
        while piece := await self._read(self._request.content.readany()):
            yield piece

    async def files(self) -> AsyncGenerator[FormPart, None]:
        """The files of a multipart body. Other fields are passed over."""
        async with aclosing(self.parts()) as parts:
            async for part in parts:
                if part.filename:
                    yield part

    async def parts(self) -> AsyncGenerator[FormPart, None]:
        await self._begin()
        reader: MultipartReader = await self._read(self._request.multipart())
        while (part := await self._read(reader.next())) is not None:
            if not isinstance(part, BodyPartReader):
                raise InvalidInput(
                    "a part is itself multipart. Send each file as a part of its own."
                )
            if self._request.content.at_eof():  # aiohttp takes the end for that of the headers.
                raise InvalidInput(f"the body is cut short in a part's headers. {self._outcome}")
            await asyncio.sleep(0)  # Parts that have arrived already are read without waiting.
            encoding = part.headers.get("Content-Transfer-Encoding", "binary")
            if encoding.lower() not in ("binary", "8bit", "7bit"):
                raise InvalidInput(f"a part is encoded as {encoding[:40]!r}. Send its plain bytes.")
            pieces = self._pieces_of(part)
            disposition = part.headers.get("Content-Disposition", "")
            yield FormPart(disposition, part.headers.get("Content-Type"), pieces)
            async for _ in pieces:
                pass

    async def _pieces_of(self, part: BodyPartReader) -> Pieces:
        while not part.at_eof():
            if piece := await self._read(part.read_chunk(PART_READ_BYTES)):
                yield piece

    async def _begin(self) -> None:
        """Refuse what can be refused from the headers, and only then send `100 Continue`."""
        request = self._request
        self._check_size(request.content_length or 0)
        if (encoding := request.headers.get("Content-Encoding", "identity")).lower() != "identity":
            raise InvalidInput(
                f"the body is encoded as {encoding[:40]!r}. Send it without Content-Encoding."
            )
        if request.version < HttpVersion11 and request.content_length is None:
            # aiohttp takes such a body for empty, whatever follows the headers.
            raise HttpError(411, f"an HTTP/1.0 body needs a Content-Length. {self._outcome}")
        if "Content-Range" in request.headers:
            raise InvalidInput(
                "an upload cannot be resumed or sent in parts. Send all of it, without "
                "Content-Range."
            )
        expect = request.headers.get("Expect", "").lower()
        if expect == "100-continue" and request.version >= HttpVersion11 and request.transport:
            request.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")

    async def _read(self, read: Awaitable[T]) -> T:
        try:
            async with asyncio.timeout(self._idle_seconds):
                result = await read
        except TimeoutError:
            idle = format_duration(self._idle_seconds)
            raise HttpError(408, f"the body stopped for {idle}. {self._outcome}") from None
        except ConnectionError:
            raise InvalidInput(f"the body was cut short. {self._outcome}") from None
        # aiohttp's multipart reader has no error of its own, and raises all of these.
        except (
            web.RequestPayloadError,
            HttpProcessingError,
            ValueError,
            RuntimeError,
            AssertionError,
        ) as error:
            raise InvalidInput(
                f"the body is malformed or cut short ({str(error)[:200]}). {self._outcome}"
            ) from None
        self._check_size(self._request.content.total_bytes)
        return result

    def _check_size(self, size: int) -> None:
        if size > self._limit:
            limit = format_size(self._limit)
            raise HttpError(413, f"the body is larger than this node's limit of {limit}.")


def filename_in(disposition: str, *, percent_escapes: bool = True) -> str:
    """aiohttp's own reading drops backslashes and leading slashes, and warns of bad input."""
    parameters = _parameters(disposition)
    if (exact := parameters.get("filename*", "")).lower().startswith("utf-8'"):
        return unquote(exact.split("'", 2)[-1], errors="surrogateescape")
    escape = _ESCAPE if percent_escapes else _BACKSLASH_ESCAPE
    return escape.sub(lambda match: unquote(match[0])[-1], parameters.get("filename", ""))


def _parameters(disposition: str) -> dict[str, str]:
    return {name.lower(): quoted or bare for name, quoted, bare in _PARAMETER.findall(disposition)}
