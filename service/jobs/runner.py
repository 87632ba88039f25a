"""Claims jobs from the store, keeps their leases alive, and rotates them when more are waiting."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress

from pricing.run import Executor
from service.jobs.database import StoreUnavailableError
from service.jobs.store import Store
from service.jobs.turn import Turn
from service.telemetry import log

_TICK_SECONDS = 0.25
_TURN_SECONDS = 5.0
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
        self._turns: dict[str, Turn] = {}
        self._woken, self._closing = threading.Event(), False
        self._renewed = self._expired = 0.0
        self._expiry_seconds = min(expiry_seconds, _EXPIRY_SECONDS)
        self._thread = threading.Thread(target=self._loop, daemon=True)
        self._thread.start()

    def wake(self) -> None:
        self._woken.set()

    def abandon(self, job_id: str) -> None:
        if turn := self._turns.get(job_id):
            turn.lost.set()

    def close(self) -> None:
        """Checkpoint every running job and give up its lease."""
        self._closing = True
        self.wake()
        self._thread.join()
        turns = list(self._turns.values())
        for turn in turns:
            turn.closing.set()
        for turn in turns:
            turn.thread.join(timeout=10)

    def _ended(self, turn: Turn) -> None:
        del self._turns[turn.lease.id]
        self._on_change(turn.lease.id)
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
        now, turns = time.monotonic(), dict(self._turns)
        if turns and now - self._renewed >= _TICK_SECONDS:
            self._renewed = now
            for lease in self._store.renew({turn.lease: turn.progress for turn in turns.values()}):
                turns[lease.id].lost.set()
        waiting, free = self._store.waiting(list(turns), self._slots), self._slots - len(turns)
        for last in waiting[:free]:
            if (executor := self._executor()) and (claim := self._store.claim(last)):
                self._turns[last.id] = turn = Turn(claim, self._store, executor, self._ended)
                turn.thread.start()
        for turn in sorted(turns.values(), key=lambda turn: turn.began)[: len(waiting[free:])]:
            if now - turn.began > _TURN_SECONDS:
                turn.yielding.set()
        if now - self._expired >= self._expiry_seconds:
            self._expired = now
            self._store.expire()
