"""The far side of an executor: unpack a task, compute a part of it."""

import hashlib
import multiprocessing
import os
import pickle
import signal
import threading
import time
import traceback
from collections import OrderedDict
from contextlib import suppress
from ctypes import Structure, c_bool, c_int
from dataclasses import dataclass
from multiprocessing.connection import Connection
from typing import Any, Generic, NamedTuple, TypeVar

from cachetools import TLRUCache

from pricing.errors import RequestError
from pricing.estimation.run import Task
from service.executors.interrupting import left_when
from service.start_up import kept_for_good

Value = TypeVar("Value")
LONG_BLOCK_SECONDS = 0.1
"""A block that has run this long is left once nobody waits for it. A shorter one might as well end."""
# A round of a run takes turns between about this many tasks at most: its levels, for each family of Greeks.
_MOST_KEPT = 12
# In its first block a task builds tables and programs, which for a book's scenarios can take 200 MB. They are dropped
# once it has been idle for so many times that block, or for these seconds. To build them again then costs little.
_KEPT_FIRST_BLOCKS, _KEPT_SECONDS = 5, 2.0


class Flags(Structure):
    """What a pool and one of its workers share."""

    _fields_ = (("silent_seconds", c_int), ("block_is_cancelled", c_bool))


@dataclass(frozen=True)
class Packed:
    """A task, pickled once however many of its parts are sent."""

    key: bytes
    payload: bytes

    @classmethod
    def of(cls, task: Task) -> "Packed":
        payload = pickle.dumps(task, pickle.HIGHEST_PROTOCOL)
        return cls(hashlib.blake2b(payload, digest_size=16).digest(), payload)


class _Built(NamedTuple):
    task: Task
    kept_seconds: float


class Recent(Generic[Value]):
    """The last few tasks used. A pool keeps a twin of each worker's, and so knows what it need not send."""

    def __init__(self) -> None:
        self._kept: OrderedDict[bytes, Value] = OrderedDict()

    def get(self, key: bytes) -> Value | None:
        return self._kept.get(key)

    def use(self, key: bytes, value: Value) -> Value:
        self._kept[key] = value
        self._kept.move_to_end(key)
        if len(self._kept) > _MOST_KEPT:
            self._kept.popitem(last=False)
        return value


@dataclass(frozen=True)
class Computed:
    value: Any = None
    error: Exception | None = None
    paths: int = 0


def compute(task: Task, part: Any) -> Computed:
    from pricing.estimation.simulation import paths_simulated

    before = paths_simulated()
    try:
        return Computed(task(part), paths=paths_simulated() - before)
    except (RequestError, ArithmeticError) as error:
        return Computed(error=error)
    except Exception:
        return Computed(error=RuntimeError(traceback.format_exc()))


def warm_up() -> None:
    """Compile or load the kernels, and take the first-call costs of a small price."""
    from pricing.estimation.run import Run
    from service.work import answer

    contract = {"type": "asian", "option": "call", "strike": 1, "expiry": 1, "fixings": {"count": 2}}
    answer(
        "price",
        {"contract": contract, "model": {"type": "black_scholes", "spot": 1, "rate": 0, "volatility": 0.2}},
        Run(),
    )


def _keep_in_touch(flags: Flags) -> None:
    """Reset the count that the pool keeps of this worker's silence, and die with the parent."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    while parent.is_alive():
        flags.silent_seconds = 0
        parent.join(0.5)
    os._exit(1)


def serve(pipe: Connection, flags: Flags) -> None:
    """A local worker's life. Signals to the whole process group are for the parent, which drains first."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=_keep_in_touch, args=(flags,), daemon=True).start()
    with kept_for_good():
        import service.work  # noqa: F401
        from pricing.jit import must_compile
    with suppress(OSError):
        pipe.send(must_compile())
    warm_up()
    payloads = Recent[bytes]()
    built: TLRUCache[bytes, _Built] = TLRUCache(_MOST_KEPT, lambda _key, entry, now: now + entry.kept_seconds)
    try:
        pipe.send(None)
        while True:
            key, payload, part = pipe.recv()
            payload = payloads.use(key, payloads.get(key) or payload)
            known, started, computed = built.get(key), time.monotonic(), Computed()
            task = known.task if known else pickle.loads(payload)
            with left_when(lambda: flags.block_is_cancelled, LONG_BLOCK_SECONDS, signal.ITIMER_PROF):
                computed = compute(task, part)
            pipe.send(computed)
            built[key] = known or _Built(task, max(_KEPT_FIRST_BLOCKS * (time.monotonic() - started), _KEPT_SECONDS))
    except (EOFError, OSError):
        return
