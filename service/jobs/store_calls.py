"""The routes' way to the store: a few threads, and a quick refusal when they are all stuck."""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from service.jobs.database import StoreUnavailableError

Value = TypeVar("Value")

_THREADS = 8
# A call waits for a thread while others are getting through, but no longer than the second.
_STALL_SECONDS, _MOST_SECONDS = 2.0, 10.0


class StoreCalls:
    def __init__(self) -> None:
        self._threads, self._last_success = ThreadPoolExecutor(_THREADS), 0.0

    async def __call__(self, function: Callable[..., Value], *arguments: Any) -> Value:
        """Once a call has begun, the database's own deadlines end it."""
        asked, call = time.monotonic(), self._threads.submit(function, *arguments)
        awaited = asyncio.wrap_future(call)
        while not (await asyncio.wait([awaited], timeout=_STALL_SECONDS))[0]:
            now = time.monotonic()
            if (now > self._last_success + _STALL_SECONDS or now > asked + _MOST_SECONDS) and call.cancel():
                raise StoreUnavailableError
        value, self._last_success = awaited.result(), time.monotonic()
        return value

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
