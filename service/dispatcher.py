"""The service's resources, and the life of a request among them: one worker, then a coordinator, then a job."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from pricing.errors import RequestError
from service.executors import first_try
from service.executors.coordinators import CoordinatorLostError, Coordinators, Supervisor
from service.executors.local import BACKGROUND, QUICK, WAITING, LocalPool
from service.executors.messages import Command
from service.executors.pool_executor import PoolExecutor
from service.executors.worker import Packed
from service.jobs.database import StoreUnavailableError
from service.jobs.runner import Runner
from service.jobs.schema import UNFINISHED, Job
from service.jobs.store import ResultTooLargeError, Store, Submission
from service.jobs.store_calls import StoreCalls
from service.orders import Order, Reached
from service.settings import Settings
from service.shares import Places

if TYPE_CHECKING:
    from service.executors.cluster import Cluster


STARTING = "The service is starting. Its first start compiles kernels, which takes a few minutes. Wait for /readyz."
_FIRST_TRY = Packed.of(first_try.FirstTry())
_MOST_SECONDS_FOR_A_WORKER = 90.0
_HANDOVER_SECONDS = 0.3
# After this long behind long blocks, a first try goes to a coordinator. One that is running has ended by then.
_HELD_UP_SECONDS = 0.35
# A job whose check takes longer is stored as it is, and fails later if it must.
_CHECK_SECONDS = 5.0
# A quick request that is in line at a shutdown should still get its answer, and not a job.
_LAST_CHANCE_SECONDS = 2.0
# Coordinators at once for callers who wait for an answer, and for those who wait for a job's check.
_MOST_WAITING, _MOST_CHECKS = 32, 8
_POLL_SECONDS, _LOOK_SECONDS = 0.25, 0.1


@dataclass(frozen=True)
class Caller:
    owner: str
    hung_up: Callable[[], Awaitable[bool]]

    async def wait_for(self, future: asyncio.Future[Any], is_over: Callable[[], bool] = lambda: False) -> None:
        while not (await asyncio.wait([future], timeout=_LOOK_SECONDS))[0] and not is_over():
            if await self.hung_up():
                raise ClientDisconnect


async def _never() -> bool:
    return False


class _Wait(Supervisor):
    """Of an order whose caller is waiting."""

    def __init__(self, is_over: Callable[["_Wait"], bool]) -> None:
        super().__init__()
        self._is_over, self.is_abandoned = is_over, False

    def command(self) -> Command | None:
        return "drop" if self.is_abandoned else "pause" if self._is_over(self) else None


class Dispatcher:
    def __init__(self, settings: Settings, pool: LocalPool, coordinators: Coordinators) -> None:
        self.settings, self.pool, self._coordinators = settings, pool, coordinators
        self.store, self.store_calls = Store(settings), StoreCalls()
        self.cluster: Cluster | None = None
        if settings.dask_scheduler:
            from service.executors import cluster  # Dask is an optional extra

            self.cluster = cluster.Cluster(settings, pool)
        self.draining = False
        self._loop, self._watchers = asyncio.get_running_loop(), defaultdict[str, set[asyncio.Event]](set)
        limits = _MOST_WAITING, _MOST_CHECKS, max(settings.workers, 2)
        self._waiting, self._checking, self._drawing = places = [Places(n, len(settings.keys)) for n in limits]
        self._threads = ThreadPoolExecutor(sum(own.most for own in places))
        executor = PoolExecutor(pool, BACKGROUND, self.cluster)
        self.runner = Runner(
            self.store,
            settings,
            lambda order, supervisor: coordinators.carry_out(order, executor, supervisor),
            is_ready=lambda: self.warm and not self.draining,
            on_change=self._changed,
        )

    @property
    def warm(self) -> bool:
        return self.pool.ready and self._coordinators.ready

    def close(self) -> None:
        self.runner.close()
        self._threads.shutdown(wait=False, cancel_futures=True)
        self.store_calls.close()
        if self.cluster:
            self.cluster.close()
        self.store.database.close()

    async def _first_try(self, order: Order, caller: Caller) -> Reached:
        if len(order.body) > first_try.MOST_BYTES:
            return Reached()
        began, pool = time.monotonic(), self.pool

        def is_over() -> bool:
            waited = time.monotonic() - began
            is_held_up = waited > _HELD_UP_SECONDS and pool.is_held and self._checking.has_one_for(caller.owner)
            return self.draining or pool.is_compiling or is_held_up or waited > _MOST_SECONDS_FOR_A_WORKER

        trying = asyncio.wrap_future(pool.submit(_FIRST_TRY, order, QUICK))
        try:
            await caller.wait_for(trying, is_over)
            if trying.done() or (self.draining and (await asyncio.wait([trying], timeout=_LAST_CHANCE_SECONDS))[0]):
                return trying.result()
        finally:
            trying.cancel()
        if self.draining:
            return Reached()
        if not pool.was_warm:
            raise HTTPException(503, STARTING)
        if time.monotonic() - began > _MOST_SECONDS_FOR_A_WORKER:
            raise HTTPException(503, "No worker came free in time. Try again shortly.")
        deadline = time.monotonic() + _CHECK_SECONDS
        return await self._coordinated(replace(order, is_first_try=True), caller, self._checking, deadline)

    async def _coordinated(self, order: Order, caller: Caller, places: Places, deadline: float) -> Reached:
        """As far as it comes by the deadline, which waits for a digest that is wanted."""

        def is_over(wait: _Wait) -> bool:
            return self.draining or (time.monotonic() >= deadline and bool(wait.digest or not order.wants_digest))

        def may_start() -> bool:
            return self._coordinators.ready and places.has_one_for(caller.owner)

        def carry_out() -> Reached:
            with suppress(CoordinatorLostError):
                return self._coordinators.carry_out(order, PoolExecutor(self.pool, WAITING), wait)
            return Reached(digest=wait.digest)

        wait, limit = _Wait(is_over), time.monotonic() + _MOST_SECONDS_FOR_A_WORKER
        if not may_start():
            never = self._loop.create_future()
            await caller.wait_for(never, lambda: may_start() or is_over(wait) or time.monotonic() > limit)
            if not may_start():
                return Reached()
        with places.taken_by(caller.owner):
            running = self._loop.run_in_executor(self._threads, carry_out)
            try:
                await caller.wait_for(running)
                return running.result()
            finally:
                wait.is_abandoned = True
                running.cancel()

    async def check(self, job: Submission, caller: Caller) -> Submission:
        """Raise what is wrong with its body. With an idempotency key it gains its digest."""
        order = Order(job.kind, job.body, only_check=True, wants_digest=job.idempotency_key is not None)
        reached = await self._first_try(order, caller)
        digest = reached.digest
        if not reached.is_checked:
            order = replace(order, wants_digest=order.wants_digest and not digest)
            deadline = time.monotonic() + _CHECK_SECONDS
            digest = (await self._coordinated(order, caller, self._checking, deadline)).digest or digest
        if order.wants_digest and not digest:
            raise HTTPException(503, "The body could not be read now, and no job was made. Send it again.")
        return replace(job, digest=digest or "")

    async def attempt(self, job: Submission, caller: Caller) -> str | Submission:
        """The answer; or, if it outlasts the wait limit or too many are waiting, the job to carry on with."""
        deadline = time.monotonic() + self.settings.wait_seconds - _HANDOVER_SECONDS
        reached = await self._first_try(order := Order(job.kind, job.body), caller)
        if reached.answer is not None:
            return reached.answer
        if not self._waiting.has_one_for(caller.owner):
            return job if reached.begun else await self.check(job, caller)
        reached = await self._coordinated(replace(order, begun=reached.begun), caller, self._waiting, deadline)
        return reached.answer or replace(job, checkpoint=reached.checkpoint, progress=reached.progress)

    async def at_once(self, order: Order, caller: Caller) -> str:
        """For work that cannot become a job, such as drawing paths. Large orders take turns in their coordinators."""
        deadline = time.monotonic() + _MOST_SECONDS_FOR_A_WORKER
        answer = None if order.winds_up or order.as_csv else (await self._first_try(order, caller)).answer
        answer = answer or (await self._coordinated(order, caller, self._drawing, deadline)).answer
        if answer is None:
            raise HTTPException(503, "The answer could not be made now. Try again shortly.")
        return answer

    async def cancel(self, job: Job, caller: Caller) -> None:
        """A book then gets, as its result, the trades that its last checkpoint had finished."""
        is_book = job.kind == "portfolio" and job.status in UNFINISHED
        body, checkpoint = await self.store_calls(self.store.contents_of, job.id) if is_book else (b"", None)
        await self.store_calls(self.store.cancel, caller.owner, job.id)
        self.runner.abandon(job.id)
        if checkpoint:
            # The job is cancelled whether or not this works, and whether or not the caller waits for it.
            patient = replace(caller, hung_up=_never)
            with suppress(HTTPException, RequestError, StoreUnavailableError, ResultTooLargeError):
                finished = await self.at_once(Order(job.kind, body, checkpoint=checkpoint, winds_up=True), patient)
                await self.store_calls(self.store.keep_finished_part, job.id, finished)

    async def enqueue(self, job: Submission) -> str:
        job_id = await self.store_calls(self.store.add, job)
        self.runner.wake()
        return job_id

    def _changed(self, job_id: str) -> None:
        def tell_watchers() -> None:
            for event in self._watchers.get(job_id, ()):
                event.set()

        with suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(tell_watchers)

    @contextmanager
    def watch(self, job_id: str) -> Iterator[Callable[[float], Awaitable[None]]]:
        """Gives a wait that ends when this replica ends the job, or soon enough to notice that another did."""

        async def change(seconds: float) -> None:
            with suppress(TimeoutError):
                await asyncio.wait_for(event.wait(), min(seconds, _POLL_SECONDS))

        self._watchers[job_id].add(event := asyncio.Event())
        try:
            yield change
        finally:
            self._watchers[job_id].discard(event)
            if not self._watchers[job_id]:
                del self._watchers[job_id]
