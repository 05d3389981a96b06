"""DAG-JSON: the values of DAG-CBOR as JSON, with `{"/": ...}` for CIDs and bytes.

Encoding is canonical. `decode` tolerates white space and any order of keys, and nothing else.
`decode_lenient` is for blocks that other programs made, and takes what Kubo takes.
"""

import base64
import json
import re
from decimal import Decimal
from typing import Any

from shoal_protocol import Buffer, FormatError
from shoal_protocol.formats import dagcbor
from shoal_protocol.formats.cid import Cid

_STRING_OR_STRAY_MARK = re.compile(
    r"""("(?:[^"\\]++|\\.)*+"?)  # A string, which is kept. An unclosed one is scanned only once.
      | ,(?=[ \t\r\n]*+[\]}])    # A comma after the last item.
      | (?<=[0-9])\.(?![0-9])    # A decimal point with no digit after it.
    """,
    re.DOTALL | re.VERBOSE,
)


def encode(value: Any) -> bytes:
    try:
        return _text(dagcbor.canonical(value, str.encode)).encode()
    except UnicodeError:
        raise FormatError("DAG-JSON text must be UTF-8") from None


def decode(data: Buffer) -> Any:
    try:
        value = json.loads(str(data, "utf-8"), object_pairs_hook=_decode_map)
        dagcbor.encode(value)  # Refuses NaN, huge integers, lone surrogates and deep nesting.
    except (ValueError, RecursionError) as error:
        raise FormatError(f"not valid DAG-JSON: {error}") from None
    return value


def decode_lenient(data: Buffer) -> Any:
    """Also takes text that is not UTF-8, stray commas and points, and NULs at the end."""
    text = str(data, "utf-8", "surrogateescape").rstrip(" \t\r\n\0")
    try:
        return json.loads(
            _STRING_OR_STRAY_MARK.sub(r"\1", text),
            object_pairs_hook=_decode_lenient_map,
            parse_constant=_refuse_constant,
        )
    except (ValueError, RecursionError) as error:
        raise FormatError(f"not valid DAG-JSON: {error}") from None


def _refuse_constant(name: str) -> None:
    raise FormatError(f"{name} is outside the IPLD data model")


def _text(value: Any) -> str:
    match value:
        case Cid():
            return f'{{"/":"{value}"}}'
        case bytes():
            return f'{{"/":{{"bytes":"{base64.b64encode(value).decode().rstrip("=")}"}}}}'
        case float():
            return _float_text(value)
        case list():
            return f"[{','.join(map(_text, value))}]"
        case dict() if _is_reserved(value):
            raise FormatError('DAG-JSON cannot hold a map that looks like its own {"/": ...}')
        case dict():
            return f"{{{','.join(f'{_text(key)}:{_text(item)}' for key, item in value.items())}}}"
    return json.dumps(value, ensure_ascii=False)


def _float_text(value: float) -> str:
    """JavaScript's spelling, but a whole number keeps its point so that it stays a float."""
    exact = Decimal(repr(value))
    if value and not 1e-6 <= abs(value) < 1e21:
        return f"{exact:e}"
    return f"{exact:f}" if "." in f"{exact:f}" else f"{exact:f}.0"


def _is_reserved(value: dict[str, Any]) -> bool:
    inner = value.get("/")
    if isinstance(inner, dict) and inner and min(inner) == "bytes":
        inner = inner["bytes"]
    return isinstance(inner, str) and min(value) == "/"


def _decode_map(pairs: list[tuple[str, Any]]) -> Any:
    value = _decode_lenient_map(pairs)
    if isinstance(value, dict) and _is_reserved(value):
        raise FormatError("a CID or bytes has further keys beside it")
    return value


def _decode_lenient_map(pairs: list[tuple[str, Any]]) -> Any:
    """With further keys beside it, what looks like a CID or bytes is an ordinary map."""
    value = dict(pairs)
    if len(value) != len(pairs):
        raise FormatError("a map repeats a key")
    match pairs:
        case [("/", str(text))]:
            return Cid.parse(text)
        case [("/", {"bytes": str(text), **others})] if not others:
            text = text.replace("\r", "").replace("\n", "")
            return base64.b64decode(text + "=" * (-len(text) % 4), validate=True)
    return value
