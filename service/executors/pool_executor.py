"""One run's way into the shared workers."""

from concurrent.futures import Future
from typing import TYPE_CHECKING, Any

from service.executors.local import LocalPool
from service.executors.worker import Packed

if TYPE_CHECKING:
    from service.executors.cluster import Cluster

_BLOCKS_A_DASK_THREAD = 24


class PoolExecutor:
    """Every run keeps equally few blocks in the queue, so runs take turns whatever their size."""

    def __init__(self, pool: LocalPool, patience: float, cluster: "Cluster | None" = None) -> None:
        self._pool, self._patience, self._cluster = pool, patience, cluster

    @property
    def width(self) -> int:
        return max(2 * self._pool.workers, _BLOCKS_A_DASK_THREAD * self._cluster.threads if self._cluster else 0)

    def submit(self, task: Packed, part: Any) -> Future[Any]:
        block = self._pool.block(task, part, self._patience)
        (self._cluster or self._pool).enqueue(block)
        return block.future
