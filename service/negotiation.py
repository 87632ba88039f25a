"""Reading the headers by which a caller says what it would like. Each may come in several lines."""

import re
from collections.abc import Iterator

from starlette.datastructures import Headers

_QUOTED = re.compile(r'"(?:[^"\\]|\\.)*+"?')
_QUALITY = re.compile(r"q\s*=\s*([01](?:\.\d*)?|\.\d+)")


def _members(headers: Headers, name: str) -> Iterator[list[str]]:
    """Of the list: each a value and then its parameters."""
    for member in _QUOTED.sub("", ",".join(headers.getlist(name)).lower()).split(","):
        yield [part.strip() for part in member.split(";")]


def prefers_async(headers: Headers) -> bool:
    """RFC 7240; but it counts after a semicolon too, which people write for a comma."""
    return any(part.partition("=")[0].strip() == "respond-async" for own in _members(headers, "prefer") for part in own)


def prefers_csv(headers: Headers) -> bool:
    """To JSON, by RFC 9110, section 12.5.1. At equal quality the more exact range wins, and then the first."""
    ranges: dict[str, tuple[float, int]] = {}
    for place, (value, *parameters) in enumerate(_members(headers, "accept")):
        quality = next((float(found[1]) for own in parameters if (found := _QUALITY.fullmatch(own))), 1.0)
        ranges.setdefault(value, (quality, -place))

    def rank(*matches: str) -> tuple[float, int, int]:
        known = ((ranges[own][0], -vagueness, ranges[own][1]) for vagueness, own in enumerate(matches) if own in ranges)
        return next(known, (0.0, 0, 0))

    csv = rank("text/csv", "text/*", "*/*")
    return csv[0] > 0 and csv > rank("application/json", "application/*", "*/*")
