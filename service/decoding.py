"""From the bytes that people send to JSON values. This is the one place that reads input."""

import gc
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


_CONTAINERS = {list, dict, _Repeating}


def _fault_in(node: Any, depth: int) -> RequestError | None:
    """A pointer is put together only on the way back from a fault, since there may be millions of nodes."""
    if depth > MAX_DEPTH:
        return refuse("", _TOO_DEEP)
    if type(node) is _Repeating:
        return refuse(pointer_to(node.repeated), "This key appears twice. Keep one.")
    for key, child in node.items() if type(node) is dict else enumerate(node):
        if type(child) in _CONTAINERS and (child or depth == MAX_DEPTH) and (fault := _fault_in(child, depth + 1)):
            return fault.under(pointer_to(key))
    return None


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
    gc.disable()  # nothing made here is garbage, and looking for some would take most of the time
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
    finally:
        gc.enable()
    if type(value) in _CONTAINERS and (fault := _fault_in(value, 1)):
        raise fault
    return value
