"""One stretch of one job on this replica: until it ends, is taken away, or is asked to make room."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from pricing.estimation.run import Executor, Paused, Progress, Run
from service import telemetry
from service.decoding import decode
from service.jobs import checkpoint
from service.jobs.database import StoreUnavailableError
from service.jobs.store import Claim, Store
from service.problems import describe, problem
from service.work import answer

_CHECKPOINT_SECONDS = 1.0
_MOST_CRASHES = 20


class TimeSlice:
    def __init__(self, claim: Claim, store: Store, executor: Executor, on_end: Callable[["TimeSlice"], None]) -> None:
        self.lease, self.began = claim.lease, time.monotonic()
        self._claim, self._store, self._executor, self._on_end = claim, store, executor, on_end
        self._run: Run | None = None
        self._next_save = self.began + _CHECKPOINT_SECONDS
        self.yielding, self.closing, self.lost = threading.Event(), threading.Event(), threading.Event()
        self.thread = threading.Thread(target=self._work, daemon=True)

    @property
    def progress(self) -> Progress:
        earlier, now = self._claim.progress, self._run.progress if self._run else Progress()
        return replace(earlier if now.estimate is None else now, fraction=max(earlier.fraction, now.fraction))

    def _pulse(self, run: Run) -> None:
        now = time.monotonic()
        # Pausing drops the blocks in flight, so a slice that has merged none must go on, or it might never end.
        if self.lost.is_set() or self.closing.is_set() or (self.yielding.is_set() and run.has_advanced):
            raise Paused
        if now >= self._next_save:
            with suppress(StoreUnavailableError):
                if not self._store.save(self.lease, checkpoint.dump(run.journal)):
                    self.lost.set()
            # A large journal is saved less often, so that saving stays a small share of the work.
            self._next_save = time.monotonic() + max(_CHECKPOINT_SECONDS, 20 * (time.monotonic() - now))

    def _work(self) -> None:
        try:
            self._compute()
        finally:
            self._on_end(self)

    def _compute(self) -> None:
        claim, store = self._claim, self._store
        if claim.crashes >= _MOST_CRASHES:
            error = problem(500, f"The service died {claim.crashes} times while running this job, so it was given up.")
            return self._record("failed", lambda: store.fail(self.lease, error.model_dump_json(exclude_none=True)))
        self._run = run = Run(self._executor, checkpoint.load(claim.checkpoint), self._pulse)
        try:
            result = answer(claim.kind, decode(claim.body), run)
        except Paused:
            with suppress(StoreUnavailableError):  # then the lease runs out, and the last checkpoint serves
                if not self.lost.is_set():
                    store.save(self.lease, checkpoint.dump(run.journal), release=True)
        except Exception as cause:
            error = describe(cause)
            self._record("failed", lambda: store.fail(self.lease, error.model_dump_json(exclude_none=True)))
        else:
            self._record("succeeded", lambda: store.succeed(self.lease, result, replace(self.progress, fraction=1.0)))

    def _record(self, status: str, write: Callable[[], bool]) -> None:
        """Keep trying while the store is away."""
        while True:
            try:
                if write():
                    telemetry.JOBS_ENDED.labels(status).inc()
                    telemetry.log.info("Job ended", extra={"job_id": self.lease.id, "status": status})
                return
            except StoreUnavailableError:
                if self.lost.is_set() or self.closing.wait(0.5):
                    return
