"""A run's journal as bytes, in a form that cannot name code: a database must not be able to run any.

There are three parts: the release, a line of JSON, and arrays in NumPy's format. In the JSON, whatever is not a
number, a text, a flag or null is a list that starts with its kind. One that another release wrote, or that cannot be
read, restarts the job.
"""

import dataclasses
import hashlib
import io
import json
import sys
from datetime import date
from functools import cache
from typing import Any

import numpy as np
from pydantic import BaseModel

from pricing.errors import RequestError
from pricing.estimation.run import Round
from service.release import fingerprint
from service.telemetry import log

_COLLECTIONS: dict[str, Any] = {"list": list, "tuple": tuple, "frozenset": frozenset, "dict": dict}


@cache
def _records() -> dict[str, Any]:
    """The core's classes of plain fields, by name. Nothing is imported or looked up on a checkpoint's word."""
    import service.work  # noqa: F401

    modules = [module for name, module in list(sys.modules.items()) if name.startswith("pricing.")]
    classes = [own for module in modules for own in vars(module).values() if isinstance(own, type)]
    return {
        _name(own): own
        for own in classes
        if own.__module__.startswith("pricing.") and (dataclasses.is_dataclass(own) or issubclass(own, BaseModel))
    }


def _name(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


def _flattened(value: Any, arrays: io.BytesIO) -> Any:
    kind = type(value)
    if value is None or kind in (bool, int, float, str):
        return value
    if isinstance(value, np.ndarray | np.generic):
        np.save(arrays, value, allow_pickle=False)
        return ["array" if kind is np.ndarray else "scalar"]
    if kind is date:
        return ["date", value.toordinal()]
    if kind in _COLLECTIONS.values():
        tag, parts = kind.__name__, value.items() if kind is dict else value
    elif isinstance(value, RequestError):
        tag, parts = "refusal", value.errors
    elif _name(kind) in _records():
        tag, parts = _name(kind), [getattr(value, name) for name in _field_names(kind)]
    else:
        raise TypeError(f"A checkpoint cannot hold a {_name(kind)}.")
    return [tag, *(_flattened(part, arrays) for part in parts)]


def _field_names(kind: Any) -> list[str]:
    return list(kind.model_fields) if issubclass(kind, BaseModel) else [own.name for own in dataclasses.fields(kind)]


def _rebuilt(node: Any, arrays: io.BytesIO) -> Any:
    if not isinstance(node, list):
        return node
    tag, parts = node[0], [_rebuilt(part, arrays) for part in node[1:]]
    if tag in ("array", "scalar"):
        array = np.lib.format.read_array(arrays, allow_pickle=False)
        return array if tag == "array" else array[()]
    if tag in _COLLECTIONS:
        return _COLLECTIONS[tag](parts)
    if tag == "date":
        return date.fromordinal(*parts)
    if tag == "refusal":
        return RequestError(*parts)
    kind = _records()[tag]
    fields = dict(zip(_field_names(kind), parts, strict=True))
    return kind.model_construct(**fields) if issubclass(kind, BaseModel) else kind(**fields)


def _heading(journal: bytes) -> bytes:
    """With a checksum, since a flipped bit in a sum would be a wrong price."""
    return f"{fingerprint()} {hashlib.sha256(journal).hexdigest()}".encode()


def dump(journal: list[Round]) -> bytes:
    arrays = io.BytesIO()
    written = json.dumps(_flattened(journal, arrays), separators=(",", ":")).encode() + b"\n" + arrays.getvalue()
    return _heading(written) + b"\n" + written


def load(checkpoint: bytes | None) -> list[Round]:
    if not checkpoint:
        return []
    heading, _, written = checkpoint.partition(b"\n")
    if heading != _heading(written):
        log.info("A checkpoint is damaged or from another release, so its job starts again")
        return []
    text, _, arrays = written.partition(b"\n")
    try:
        journal = _rebuilt(json.loads(text), io.BytesIO(arrays))
        if isinstance(journal, list) and all(isinstance(own, Round) for own in journal):
            return journal
    except Exception:
        pass
    log.warning("A checkpoint cannot be read, so its job starts again")
    return []
