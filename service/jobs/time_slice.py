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
# Each slice reads the body anew, and then works for at least this many times as long.
_WORK_TO_READING = 4
# Both databases refuse a value of a gigabyte.
_MOST_CHECKPOINT_BYTES = 512 * 2**20
_MOST_CRASHES = 20


class TimeSlice(Supervisor):
    def __init__(self, claim: Claim, store: Store, carry_out: CarryOut, on_end: Callable[["TimeSlice"], None]) -> None:
        super().__init__()
        self.lease, self.began = claim.lease, time.monotonic()
        self._claim, self._store, self._carry_out, self._on_end = claim, store, carry_out, on_end
        self._next_save, self._can_save = self.began + _CHECKPOINT_SECONDS, True
        self.yielding, self.closing, self.lost = threading.Event(), threading.Event(), threading.Event()
        self.thread = threading.Thread(target=self._work, daemon=True)

    @property
    def whole_progress(self) -> Progress:
        """With that of earlier slices."""
        earlier, now = self._claim.progress, self.progress
        return replace(earlier if now.estimate is None else now, fraction=max(earlier.fraction, now.fraction))

    @property
    def _can_yield(self) -> bool:
        """Pausing drops the blocks in flight and all that is not saved. A job that always did would never end."""
        if not (self.has_advanced and self._can_save and self.ready_at):
            return False
        return time.monotonic() - self.ready_at >= _WORK_TO_READING * (self.ready_at - self.began)

    def command(self) -> Command | None:
        if self.lost.is_set():
            return "drop"
        if self.closing.is_set() or (self.yielding.is_set() and self._can_yield):
            return "pause"
        return "save" if self.has_advanced and time.monotonic() >= self._next_save else None

    def save(self, checkpoint: bytes) -> None:
        began = time.monotonic()
        self._keep(checkpoint)
        pause = min(_WORK_TO_SAVING * (time.monotonic() - began), _MOST_CHECKPOINT_SECONDS)
        self._next_save = time.monotonic() + max(pause, _CHECKPOINT_SECONDS)

    def _keep(self, checkpoint: bytes | None, release: bool = False) -> None:
        """If the store is away, the last one serves, and a lease that was to be released runs out."""
        fits, self._can_save = len(checkpoint or b"") <= _MOST_CHECKPOINT_BYTES, False
        with suppress(StoreUnavailableError):
            if not self._store.save(self.lease, checkpoint if fits else None, release):
                self.lost.set()
            self._can_save = fits

    def _work(self) -> None:
        try:
            self._compute()
        except (CoordinatorLostError, StoreUnavailableError):  # the lease runs out, which counts as a crash
            telemetry.log.warning("A job lost its coordinator, or could not be read", extra={"job_id": self.lease.id})
        except Exception as cause:
            self._fail(describe(cause))
        finally:
            self._on_end(self)

    def _compute(self) -> None:
        claim, store = self._claim, self._store
        if claim.crashes >= _MOST_CRASHES:
            detail = f"The service died {claim.crashes} times while running this job, so it was given up."
            return self._fail(problem(500, detail))
        body, checkpoint = store.contents_of(self.lease.id)
        if not body:  # it was cancelled in the meantime
            return None
        reached = self._carry_out(Order(claim.kind, body, checkpoint=checkpoint), self)
        self.progress = reached.progress
        if (answer := reached.answer) is not None:
            final = replace(self.whole_progress, fraction=1.0)
            self._record("succeeded", lambda: store.succeed(self.lease, answer, final))
        elif not self.lost.is_set():
            self._keep(reached.checkpoint, release=True)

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
