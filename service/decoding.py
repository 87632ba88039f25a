"""From the bytes that people send to JSON values. This is the one place that reads input."""

import json
from collections import Counter
from typing import Any

from pricing.errors import Fault, RequestError, refuse
from pricing.schema import pointer_to

MAX_DEPTH = 32
_TOO_DEEP = f"The JSON nests more than {MAX_DEPTH} levels deep. Flatten it."


class UnreadableError(RequestError):
    """The body is not JSON at all."""


class _Repeating(dict[str, Any]):
    repeated: str


def _check(node: Any, pointer: str, depth: int) -> None:
    if depth > MAX_DEPTH:
        raise refuse(pointer, _TOO_DEEP)
    if isinstance(node, _Repeating):
        raise refuse(pointer + pointer_to(node.repeated), "This key appears twice. Keep one.")
    for key, child in node.items() if isinstance(node, dict) else enumerate(node):
        if isinstance(child, dict | list):
            _check(child, pointer + pointer_to(key), depth + 1)


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = dict(pairs)
    if len(found) < len(pairs):
        found = _Repeating(found)
        found.repeated = Counter(key for key, _ in pairs).most_common(1)[0][0]
    return found


def _advice(error: json.JSONDecodeError) -> str:
    near = error.doc[error.pos : error.pos + 1]
    if not error.doc.strip():
        return "The body is empty. Send a JSON object."
    if near and near in "'“”‘’":
        mend = 'Use straight double quotes (").'
    elif near and near in "/#`":
        mend = "Remove the code fence." if near == "`" else "JSON has no comments."
    elif error.doc[: error.pos].rstrip().endswith(",") and near in ("}", "]"):
        mend = "Remove the comma before it."
    else:
        mend = "Check the quotes, commas and brackets there."
    return f"Not valid JSON at line {error.lineno}, column {error.colno}: {error.msg}. {mend}"


def decode(body: bytes) -> Any:
    """UTF-8, UTF-16 or UTF-32, with or without a byte-order mark. NaN is left for the field's own check to name."""
    try:
        value = json.loads(body.decode(json.detect_encoding(body)).lstrip("\ufeff"), object_pairs_hook=_object)
    except UnicodeDecodeError as error:
        raise UnreadableError(
            Fault("", f"Byte {error.start} is not valid {error.encoding}. Save the text as UTF-8.")
        ) from None
    except json.JSONDecodeError as error:
        raise UnreadableError(Fault("", _advice(error))) from None
    except ValueError:
        raise refuse("", "A whole number has thousands of digits. Shorten it.") from None
    except RecursionError:
        raise refuse("", _TOO_DEEP) from None
    if isinstance(value, dict | list):
        _check(value, "", 1)
    return value
