"""One stretch of one job on this replica: until it ends, is taken away, or is asked to make room."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from pricing.estimation.run import Progress
from pricing.result import ProblemDetails
from service import telemetry
from service.executors.coordinators import CoordinatorLostError, Supervisor
from service.executors.messages import Command
from service.jobs.database import StoreUnavailableError
from service.jobs.store import Claim, Store
from service.orders import Order, Reached
from service.problems import describe, problem

CarryOut = Callable[[Order, Supervisor], Reached]

_CHECKPOINT_SECONDS, _MOST_CHECKPOINT_SECONDS = 1.0, 30.0
# A large journal is saved less often, so that storing it takes about one part in this many of the time.
_WORK_TO_SAVING = 40
_MOST_CRASHES = 20


class TimeSlice(Supervisor):
    def __init__(self, claim: Claim, store: Store, carry_out: CarryOut, on_end: Callable[["TimeSlice"], None]) -> None:
        super().__init__()
        self.lease, self.began = claim.lease, time.monotonic()
        self._claim, self._store, self._carry_out, self._on_end = claim, store, carry_out, on_end
        self._next_save = self.began + _CHECKPOINT_SECONDS
        self.yielding, self.closing, self.lost = threading.Event(), threading.Event(), threading.Event()
        self.thread = threading.Thread(target=self._work, daemon=True)

    @property
    def whole_progress(self) -> Progress:
        """With that of earlier slices."""
        earlier, now = self._claim.progress, self.progress
        return replace(earlier if now.estimate is None else now, fraction=max(earlier.fraction, now.fraction))

    def command(self) -> Command | None:
        if self.lost.is_set():
            return "drop"
        # Pausing drops the blocks in flight, so a slice that has merged none must go on, or it might never end.
        if self.closing.is_set() or (self.yielding.is_set() and self.has_advanced):
            return "pause"
        return "save" if self.has_advanced and time.monotonic() >= self._next_save else None

    def save(self, checkpoint: bytes) -> None:
        began = time.monotonic()
        with suppress(StoreUnavailableError):
            if not self._store.save(self.lease, checkpoint):
                self.lost.set()
        pause = min(_WORK_TO_SAVING * (time.monotonic() - began), _MOST_CHECKPOINT_SECONDS)
        self._next_save = time.monotonic() + max(pause, _CHECKPOINT_SECONDS)

    def _work(self) -> None:
        try:
            self._compute()
        except CoordinatorLostError:  # the lease runs out, which counts as a crash
            telemetry.log.warning("A job's coordinator died", extra={"job_id": self.lease.id})
        except Exception as cause:
            self._fail(describe(cause))
        finally:
            self._on_end(self)

    def _compute(self) -> None:
        claim, store = self._claim, self._store
        if claim.crashes >= _MOST_CRASHES:
            detail = f"The service died {claim.crashes} times while running this job, so it was given up."
            return self._fail(problem(500, detail))
        reached = self._carry_out(Order(claim.kind, claim.body, checkpoint=claim.checkpoint), self)
        self.progress = reached.progress
        if (answer := reached.answer) is not None:
            final = replace(self.whole_progress, fraction=1.0)
            self._record("succeeded", lambda: store.succeed(self.lease, answer, final))
        elif not self.lost.is_set():
            with suppress(StoreUnavailableError):  # then the lease runs out, and the last checkpoint serves
                store.save(self.lease, reached.checkpoint, release=True)

    def _fail(self, error: ProblemDetails) -> None:
        self._record("failed", lambda: self._store.fail(self.lease, error.model_dump_json(exclude_none=True)))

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
