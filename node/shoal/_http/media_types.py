"""Media types: guessing one, and keeping active content from acting as the gateway."""

import codecs
import json
import mimetypes
import re

BINARY = "application/octet-stream"
SNIFF_BYTES = 3072

# Scripts run, but in an origin of their own, with no storage, cookies or service worker.
SANDBOX = "sandbox allow-scripts allow-forms allow-popups allow-modals allow-downloads"

# Python's own table, not the machine's, so that every node gives the same answer.
_BY_EXTENSION = mimetypes.MimeTypes().types_map[True] | {
    ".flac": "audio/flac",
    ".gz": "application/gzip",
    ".js": "text/javascript",
    ".m4a": "audio/mp4",
    ".md": "text/markdown",
    ".mjs": "text/javascript",
    ".mkv": "video/x-matroska",
    ".oga": "audio/ogg",
    ".ogg": "audio/ogg",
    ".ogv": "video/ogg",
    ".otf": "font/otf",
    ".ttf": "font/ttf",
    ".wav": "audio/wav",
    ".webp": "image/webp",
    ".woff": "font/woff",
    ".woff2": "font/woff2",
    ".xhtml": "application/xhtml+xml",
}
_BY_CONTENT = {
    "image/png": rb"\x89PNG\r\n",
    "image/jpeg": rb"\xff\xd8\xff",
    "image/gif": rb"GIF8[79]a",
    "image/webp": rb"RIFF....WEBP",
    "image/avif": rb"....ftypavi[fs]",
    "audio/wav": rb"RIFF....WAVE",
    "audio/mpeg": rb"ID3[\x02-\x04]|\xff[\xfb\xf3\xf2]",
    "audio/flac": rb"fLaC",
    "audio/ogg": rb"OggS\x00",
    "video/mp4": rb"....ftyp",
    "video/webm": rb"\x1a\x45\xdf\xa3",
    "application/pdf": rb"%PDF-",
    "application/zip": rb"PK\x03\x04",
    "application/gzip": rb"\x1f\x8b\x08",
    "application/wasm": rb"\x00asm",
    "image/svg+xml": rb"\s*(?:<[?!][^>]*>\s*)*<svg[\s>]",
    "text/html": rb"(?:\xef\xbb\xbf)?\s*"
    rb"<(?i:!doctype html|html|head|body|script|h1|div|title)[\s>]",
    "text/xml": rb"\s*<\?xml\s",
}
# One group for each type. The signatures' own groups must not capture.
_SIGNATURES = re.compile(b"|".join(b"(%b)" % it for it in _BY_CONTENT.values()), re.DOTALL)
_SIGNED_TYPES = ["", *_BY_CONTENT]
_NOT_TEXT = re.compile(rb"[\x00-\x08\x0b\x0e-\x1a\x1c-\x1f]")
_WELL_FORMED = re.compile(r'[\w.+-]+/[\w.+-]+( ?; ?[\w-]+=([\w.+-]+|"[\w.+ -]*"))*', re.ASCII)
_INERT = re.compile(
    r"(audio|video|font|image)/(?![^;]*xml)|text/plain|application/(pdf|json|octet-stream)(;|$)"
)


def by_name(name: str) -> str | None:
    _, dot, extension = name.rpartition(".")
    media_type = _BY_EXTENSION.get(dot + extension.lower())
    # A page may name its own encoding, and a charset here would overrule it.
    if media_type and media_type.startswith("text/") and media_type[5:] not in ("html", "xml"):
        return f"{media_type}; charset=utf-8"
    return media_type


def by_content(head: bytes) -> str:
    """From a file's first SNIFF_BYTES."""
    if signature := _SIGNATURES.match(head):
        return _SIGNED_TYPES[signature.lastindex or 0]
    if _NOT_TEXT.search(head):
        return BINARY
    try:
        text = codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return BINARY
    whole = len(head) < SNIFF_BYTES
    return "application/json" if _is_json(text, whole) else "text/plain; charset=utf-8"


def well_formed(media_type: str | None) -> str | None:
    """A media type from an uploader or a manifest, if it is fit for a header."""
    fit = media_type and len(media_type) <= 255 and _WELL_FORMED.fullmatch(media_type)
    return media_type if fit else None


def sandbox(headers: dict[str, str]) -> None:
    """Sandbox whatever a browser might run. Media and PDF viewers do not work in a sandbox."""
    if not _INERT.match(headers["Content-Type"].lower()):
        headers["Content-Security-Policy"] = SANDBOX


def _is_json(text: str, whole: bool) -> bool:
    if not whole:
        return re.match(r'[\s\[]*\{\s*"[^"]*"\s*:', text) is not None
    try:
        return isinstance(json.loads(text), dict | list)
    except (ValueError, RecursionError):
        return False
