"""The service's resources, and the life of a request among them: one worker, then the pool, then a job."""

import asyncio
import threading
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from starlette.exceptions import HTTPException

from pricing.estimation.run import Paused, Run, Task
from pricing.jit import compile_kernels
from service.executors.local import BACKGROUND, QUICK, WAITING, LocalPool
from service.executors.pool_executor import PoolExecutor
from service.executors.worker import Packed
from service.jobs import checkpoint
from service.jobs.runner import Runner
from service.jobs.store import Store, Submission
from service.settings import Settings
from service.work import Begun, FirstTry, Kind, compute

if TYPE_CHECKING:
    from service.executors.cluster import Cluster

_FIRST_TRY = Packed.of(FirstTry())
_FIRST_TRY_SECONDS = 0.02
_MOST_SECONDS_FOR_A_WORKER = 90.0
_HANDOVER_SECONDS = 0.3
_MOST_WAITING = 32
_POLL_SECONDS = 0.25


class Dispatcher:
    def __init__(self, settings: Settings, pool: LocalPool) -> None:
        self.settings, self.pool, self.store = settings, pool, Store(settings)
        self.cluster: Cluster | None = None
        if settings.dask_scheduler:
            from service.executors import cluster  # Dask is an optional extra

            self.cluster = cluster.Cluster(settings, pool)
        self.draining = False
        self._loop, self._watchers = asyncio.get_running_loop(), defaultdict[str, set[asyncio.Event]](set)
        self._threads, self._waiting = ThreadPoolExecutor(_MOST_WAITING), 0
        # Merging blocks takes kernels too.
        self._kernels = self._threads.submit(compile_kernels)
        self.runner = Runner(
            self.store, 2 * settings.workers + 4, self._job_executor, self._changed, settings.job_ttl_seconds
        )

    @property
    def warm(self) -> bool:
        return self.pool.ready and self._kernels.done()

    def _job_executor(self) -> PoolExecutor | None:
        return PoolExecutor(self.pool, BACKGROUND, self.cluster) if self.warm and not self.draining else None

    def close(self) -> None:
        self.runner.close()
        self._threads.shutdown(wait=False, cancel_futures=True)
        if self.cluster:
            self.cluster.close()
        self.store.database.close()

    async def run_urgently(self, task: Task | Packed, part: Any) -> Any:
        packed = task if isinstance(task, Packed) else Packed.of(task)
        try:
            async with asyncio.timeout(_MOST_SECONDS_FOR_A_WORKER):
                return await asyncio.wrap_future(self.pool.submit(packed, part, QUICK))
        except TimeoutError:
            raise HTTPException(503, "No worker came free in time. Try again shortly.") from None

    async def check(self, owner: str, kind: Kind, body: bytes, key: str | None) -> Submission:
        begun: Begun = await self.run_urgently(_FIRST_TRY, (kind, body, 0.0))
        return Submission(owner, kind, body, begun.digest, key)

    async def attempt(
        self, owner: str, kind: Kind, body: bytes, hung_up: Callable[[], Awaitable[Any]]
    ) -> str | Submission | None:
        """The answer; or, if it outlasts the wait limit, the job to carry on with; or None if the caller left."""
        deadline = time.monotonic() + self.settings.wait_seconds - _HANDOVER_SECONDS
        begun: str | Begun = await self.run_urgently(_FIRST_TRY, (kind, body, _FIRST_TRY_SECONDS))
        if isinstance(begun, str):
            return begun
        job, stop = Submission(owner, kind, body, begun.digest), threading.Event()
        if self._waiting >= _MOST_WAITING:
            return job

        def pause_when_late(_run: Run) -> None:
            if stop.is_set() or self.draining or time.monotonic() >= deadline:
                raise Paused

        def carry_on() -> str | Submission:
            run = Run(PoolExecutor(self.pool, WAITING), begun.journal, pause_when_late)
            try:
                return compute(begun.work, run)
            except Paused:
                return replace(job, checkpoint=checkpoint.dump(run.journal), progress=run.progress)

        self._waiting += 1
        work, gone = self._loop.run_in_executor(self._threads, carry_on), asyncio.ensure_future(hung_up())
        try:
            await asyncio.wait([work, gone], return_when=asyncio.FIRST_COMPLETED)
            return work.result() if work.done() else None
        finally:
            self._waiting -= 1
            stop.set()
            gone.cancel()
            work.cancel()

    async def enqueue(self, job: Submission) -> str:
        job_id = await asyncio.to_thread(self.store.add, job)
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
