"""Claims jobs from the store, keeps their leases alive, and rotates them when more are waiting."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress

from pricing.estimation.run import Executor
from service.jobs.database import StoreUnavailableError
from service.jobs.store import Store
from service.jobs.time_slice import TimeSlice
from service.telemetry import log

_TICK_SECONDS = 0.25
_SLICE_SECONDS = 5.0
_EXPIRY_SECONDS = 60.0


class Runner:
    def __init__(
        self,
        store: Store,
        slots: int,
        executor: Callable[[], Executor | None],
        on_change: Callable[[str], None],
        expiry_seconds: float,
    ) -> None:
        """`executor` gives None until there are workers to run on."""
        self._store, self._slots, self._executor, self._on_change = store, slots, executor, on_change
        self._slices: dict[str, TimeSlice] = {}
        self._woken, self._closing = threading.Event(), False
        self._renewed = self._expired = 0.0
        self._expiry_seconds = min(expiry_seconds, _EXPIRY_SECONDS)
        self._thread = threading.Thread(target=self._loop, daemon=True)
        self._thread.start()

    def wake(self) -> None:
        self._woken.set()

    def abandon(self, job_id: str) -> None:
        if time_slice := self._slices.get(job_id):
            time_slice.lost.set()

    def close(self) -> None:
        """Checkpoint every running job and give up its lease."""
        self._closing = True
        self.wake()
        self._thread.join()
        slices = list(self._slices.values())
        for time_slice in slices:
            time_slice.closing.set()
        for time_slice in slices:
            time_slice.thread.join(timeout=10)

    def _ended(self, time_slice: TimeSlice) -> None:
        del self._slices[time_slice.lease.id]
        self._on_change(time_slice.lease.id)
        self.wake()

    def _loop(self) -> None:
        while not self._closing:
            try:
                with suppress(StoreUnavailableError):
                    self._tick()
            except Exception:
                log.exception("The job runner failed, and carries on")
            self._woken.wait(_TICK_SECONDS)
            self._woken.clear()

    def _tick(self) -> None:
        now, slices = time.monotonic(), dict(self._slices)
        if slices and now - self._renewed >= _TICK_SECONDS:
            self._renewed = now
            for lease in self._store.renew({time_slice.lease: time_slice.progress for time_slice in slices.values()}):
                slices[lease.id].lost.set()
        waiting, free = self._store.waiting(list(slices), self._slots), self._slots - len(slices)
        for last in waiting[:free]:
            if (executor := self._executor()) and (claim := self._store.claim(last)):
                self._slices[last.id] = time_slice = TimeSlice(claim, self._store, executor, self._ended)
                time_slice.thread.start()
        for time_slice in sorted(slices.values(), key=lambda time_slice: time_slice.began)[: len(waiting[free:])]:
            if now - time_slice.began > _SLICE_SECONDS:
                time_slice.yielding.set()
        if now - self._expired >= self._expiry_seconds:
            self._expired = now
            self._store.expire()
