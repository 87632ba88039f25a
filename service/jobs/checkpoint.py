"""A run's journal as bytes. One that another release wrote, or that cannot be read, restarts the job."""

import dataclasses
import io
import pickle
from typing import Any

from pydantic import BaseModel

from pricing.errors import RequestError
from pricing.estimation.run import Round
from service.release import fingerprint
from service.telemetry import log

_ARRAY_PARTS = {"_reconstruct", "_frombuffer", "scalar", "ndarray", "dtype"}


class _DataOnly(pickle.Unpickler):
    """Builds arrays and the core's records, and calls nothing else: a database must not be able to run code."""

    def find_class(self, module: str, name: str) -> Any:
        package = module.partition(".")[0]
        if package == "numpy" and name in _ARRAY_PARTS:
            return super().find_class(module, name)
        found = super().find_class(module, name) if package == "pricing" and "." not in name else None
        is_ours = isinstance(found, type) and found.__module__ == module
        if found and is_ours and (dataclasses.is_dataclass(found) or issubclass(found, BaseModel | RequestError)):
            return found
        raise pickle.UnpicklingError(f"{module}.{name} has no place in a checkpoint")


def dump(journal: list[Round]) -> bytes:
    return fingerprint().encode() + b"\n" + pickle.dumps(journal, pickle.HIGHEST_PROTOCOL)


def load(checkpoint: bytes | None) -> list[Round]:
    if not checkpoint:
        return []
    release, _, journal = checkpoint.partition(b"\n")
    if release != fingerprint().encode():
        log.info("A checkpoint is from another release, so its job starts again")
        return []
    try:
        return list(_DataOnly(io.BytesIO(journal)).load())
    except Exception:
        log.warning("A checkpoint cannot be read, so its job starts again", exc_info=True)
        return []
