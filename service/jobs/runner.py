"""Claims jobs from the store, keeps their leases alive, and rotates them when more are waiting."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress

from service.jobs.database import StoreUnavailableError
from service.jobs.store import Store
from service.jobs.time_slice import CarryOut, TimeSlice
from service.settings import Settings
from service.telemetry import log

_TICK_SECONDS = 0.25
_SLICE_SECONDS = 5.0
_EXPIRY_SECONDS = 60.0
# For all jobs to be checkpointed. With a database that does not answer, their last checkpoints must serve.
_CLOSING_SECONDS = 8.0


class Runner:
    def __init__(
        self,
        store: Store,
        settings: Settings,
        carry_out: CarryOut,
        is_ready: Callable[[], bool],
        on_change: Callable[[str], None],
    ) -> None:
        self._store, self._carry_out, self._is_ready, self._on_change = store, carry_out, is_ready, on_change
        self._slots = 2 * settings.workers + 4
        self._slices: dict[str, TimeSlice] = {}
        self._woken, self._closing = threading.Event(), False
        self._renewed = self._expired = 0.0
        self._expiry_seconds = min(settings.job_ttl_seconds, _EXPIRY_SECONDS)
        self._thread = threading.Thread(target=self._loop, daemon=True)
        self._thread.start()

    def wake(self) -> None:
        self._woken.set()

    def abandon(self, job_id: str) -> None:
        if time_slice := self._slices.get(job_id):
            time_slice.lost.set()

    def close(self) -> None:
        """Checkpoint every running job and give up its lease."""
        self._closing, deadline = True, time.monotonic() + _CLOSING_SECONDS
        self.wake()
        # Twice, since the loop may be claiming one more.
        for _ in range(2):
            slices = list(self._slices.values())
            for time_slice in slices:
                time_slice.closing.set()
            for thread in (self._thread, *(time_slice.thread for time_slice in slices)):
                thread.join(max(deadline - time.monotonic(), 0.0))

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
            for lease in self._store.renew(
                {time_slice.lease: time_slice.whole_progress for time_slice in slices.values()}
            ):
                slices[lease.id].lost.set()
        waiting, free = self._store.waiting(list(slices), self._slots), self._slots - len(slices)
        for last in waiting[:free]:
            if self._is_ready() and (claim := self._store.claim(last)):
                self._slices[last.id] = time_slice = TimeSlice(claim, self._store, self._carry_out, self._ended)
                time_slice.thread.start()
        for time_slice in sorted(slices.values(), key=lambda time_slice: time_slice.began)[: len(waiting[free:])]:
            if now - time_slice.began > _SLICE_SECONDS:
                time_slice.yielding.set()
        if now - self._expired >= self._expiry_seconds and not self._store.expire():
            self._expired = now
