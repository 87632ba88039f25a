"""One run's way into the shared workers."""

from concurrent.futures import Future
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

from pricing.estimation.run import Task
from service.executors.local import LocalPool
from service.executors.worker import Packed

if TYPE_CHECKING:
    from service.executors.cluster import Cluster

_BLOCKS_A_DASK_THREAD = 24


class PoolExecutor:
    """An Executor. Every run keeps equally few blocks in the queue, so runs take turns whatever their size."""

    def __init__(self, pool: LocalPool, patience: float, cluster: "Cluster | None" = None) -> None:
        self._pool, self._patience, self._cluster = pool, patience, cluster
        self._packed = WeakKeyDictionary[Task, Packed]()

    @property
    def width(self) -> int:
        return max(2 * self._pool.workers, _BLOCKS_A_DASK_THREAD * self._cluster.threads if self._cluster else 0)

    def submit(self, task: Task, part: Any) -> Future[Any]:
        if task not in self._packed:
            self._packed[task] = Packed.of(task)
        block = self._pool.block(self._packed[task], part, self._patience)
        (self._cluster or self._pool).enqueue(block)
        return block.future
