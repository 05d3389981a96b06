"""Sizes, rates, durations and peers, as people write and read them."""

import re

from shoal.errors import InvalidInput

_QUANTITY = re.compile(r"(\d+(?:\.\d*)?|\.\d+) *([a-z]*)", re.ASCII)
_MAX_CHARACTERS = 32

_BYTES = {"": 1, "b": 1}
for _power, _prefix in enumerate("kmgtp", start=1):
    _BYTES |= dict.fromkeys((_prefix, f"{_prefix}b"), 1000**_power)
    _BYTES |= dict.fromkeys((f"{_prefix}i", f"{_prefix}ib"), 1024**_power)

_SECONDS = {"": 1, "ms": 0.001, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "w": 604800}


def parse_size(text: str) -> int:
    """Bytes, from `4096`, `500MB` or `20MiB`."""
    match = _QUANTITY.fullmatch(text.strip().lower())
    if not match or len(text) > _MAX_CHARACTERS or match[2] not in _BYTES:
        raise InvalidInput(f"{text!r} is not a size. Write it like 4096, 500MB or 20MiB.")
    whole, _, fraction = match[1].partition(".")
    return int(whole + fraction) * _BYTES[match[2]] // int(10 ** len(fraction))


def parse_rate(text: str) -> int:
    """Bytes a second, from a size with or without `/s`."""
    try:
        return parse_size(text.strip().removesuffix("/s"))
    except InvalidInput:
        raise InvalidInput(
            f"{text!r} is not a rate. Give bytes a second, like 500KB or 20MiB/s."
        ) from None


def parse_duration(text: str) -> float:
    """Seconds, from `30`, `30s`, `12h` or `1h30m`."""
    terms = _QUANTITY.findall(compact := text.strip().lower())
    readable = terms and len(text) <= _MAX_CHARACTERS and not _QUANTITY.sub("", compact).strip()
    units = [unit for _, unit in terms]
    lacks_unit = len(units) > 1 and "" in units  # Only a number that stands alone means seconds.
    if not readable or lacks_unit or any(unit not in _SECONDS for unit in units):
        raise InvalidInput(f"{text!r} is not a duration. Write it like 30s, 15m, 12h or 7d.")
    return sum(float(number) * _SECONDS[unit] for number, unit in terms)


def format_size(size: float) -> str:
    """Such as `512 B` or `1.5 GiB`."""
    if abs(size) < 1024:
        return f"{size:.0f} B"
    for unit in ("KiB", "MiB", "GiB", "TiB", "PiB"):  # noqa: B007
        size /= 1024
        if abs(size) < 1023.95:
            break
    return f"{size:.1f} {unit}"


def format_duration(seconds: float) -> str:
    """Such as `45s`, `3m 20s` or `2d 4h`: the two largest units."""
    rest = round(seconds)
    for unit, length, next_unit, next_length in (
        ("d", 86400, "h", 3600),
        ("h", 3600, "m", 60),
        ("m", 60, "s", 1),
    ):
        if rest >= length:
            smaller = rest % length // next_length
            return f"{rest // length}{unit}" + (f" {smaller}{next_unit}" if smaller else "")
    return f"{rest}s"


def format_count(count: int, noun: str) -> str:
    """Such as `1 peer` or `2,048 blocks`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def format_peer(name: str | None, peer: object) -> str:
    """Such as `gpu (12D3KooW…)`, or the ID alone. Names are not unique, so the ID always shows."""
    return f"{name} ({peer})" if name else str(peer)
