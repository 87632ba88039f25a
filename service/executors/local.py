"""A pool of local processes with one queue, in which quick requests go ahead of jobs' blocks.

Each worker has a pipe and a thread of its own. The standard library's pool has no priorities, and one death in it
fails every block in flight without saying which was to blame.
"""

import itertools
import multiprocessing
import os
import queue
import threading
import time
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import Any

from service import telemetry
from service.executors import worker
from service.executors.worker import LONG_BLOCK_SECONDS, Computed, Flags, Packed, Recent

# How long a block yields to newer, quicker work, in seconds. That it ends keeps jobs moving under any load.
QUICK, WAITING, BACKGROUND = 0.0, 2.0, 10.0
_MOST_DEATHS = 4
_WORKER_ENVIRONMENT = {
    # glibc would hand each tile's memory back to the kernel and fault it in again.
    "MALLOC_MMAP_THRESHOLD_": str(32 * 2**20),
    "MALLOC_TRIM_THRESHOLD_": str(64 * 2**20),
    "OPENBLAS_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
}


class WorkerLostError(Exception):
    """The same block killed one worker after another."""


@dataclass(order=True)
class Block:
    due: tuple[float, int]
    task: Packed = field(compare=False)
    part: Any = field(compare=False)
    future: Future[Any] = field(compare=False)
    made: float = field(default_factory=time.monotonic, compare=False)
    deaths: int = field(default=0, compare=False)

    def settle(self, computed: Computed, executor: str) -> None:
        telemetry.BLOCKS.labels(executor).inc()
        telemetry.PATHS.inc(computed.paths)
        if self.future.set_running_or_notify_cancel():
            self.future.set_exception(computed.error) if computed.error else self.future.set_result(computed.value)


class LocalPool:
    def __init__(self, workers: int, silent_seconds: int = 30) -> None:
        os.environ.update(_WORKER_ENVIRONMENT)
        self.workers, self.was_warm = workers, False
        self._queue, self._serial = queue.PriorityQueue[Block](), itertools.count()
        self._closing, self._processes, self._warm = threading.Event(), dict[int, BaseProcess](), set[int]()
        self._threads = [threading.Thread(target=self._tend, args=(slot,), daemon=True) for slot in range(workers)]
        self._flags = [multiprocessing.RawValue(Flags) for _ in range(workers)]
        self._lacked_kernels, self._in_long_blocks = False, set[int]()
        self._threads.append(threading.Thread(target=self._kill_the_frozen, args=(silent_seconds,), daemon=True))
        for thread in self._threads:
            thread.start()

    @property
    def ready(self) -> bool:
        """All workers at first; later any, since one that is being replaced only slows the rest."""
        return self.was_warm and bool(self._warm)

    @property
    def is_compiling(self) -> bool:
        return self._lacked_kernels and not self.was_warm

    @property
    def is_held(self) -> bool:
        """Whether every worker is in a long block."""
        return self.ready and self._warm <= self._in_long_blocks

    def block(self, task: Packed, part: Any, patience: float) -> Block:
        return Block((time.monotonic() + patience, next(self._serial)), task, part, Future())

    def enqueue(self, block: Block) -> None:
        self._queue.put(block)

    def submit(self, task: Packed, part: Any, patience: float) -> Future[Any]:
        self.enqueue(block := self.block(task, part, patience))
        return block.future

    def close(self) -> None:
        self._closing.set()
        for process in list(self._processes.values()):
            process.kill()
        for thread in self._threads:
            thread.join()

    def _kill_the_frozen(self, seconds: int) -> None:
        # Ticks are counted, not timed, so that a pause of the whole machine kills nobody.
        while not self._closing.wait(1.0):
            for slot in self._warm.copy():
                self._flags[slot].silent_seconds += 1
                if self._flags[slot].silent_seconds > seconds:
                    self._processes[slot].kill()

    def _tend(self, slot: int) -> None:
        context = multiprocessing.get_context("spawn")
        while not self._closing.is_set():
            pipe, far_end = context.Pipe()
            process = context.Process(target=worker.serve, args=(far_end, self._flags[slot]), daemon=True)
            with suppress(EOFError, OSError), pipe:
                with far_end:
                    process.start()
                self._processes[slot] = process
                if pipe.recv():
                    self._lacked_kernels = True
                pipe.recv()
                self._warm.add(slot)
                self.was_warm |= len(self._warm) == self.workers
                telemetry.WORKERS_READY.set(len(self._warm))
                self._feed(slot, pipe)
            if process.pid is not None:
                process.kill()
                process.join()
            started = slot in self._warm
            self._warm.discard(slot)
            telemetry.WORKERS_READY.set(len(self._warm))
            if not self._closing.wait(0.0 if started else 1.0):
                telemetry.WORKER_RESTARTS.inc()
                telemetry.log.warning("A worker died and is being replaced", extra={"exit_code": process.exitcode})

    def _computed(self, slot: int, pipe: Connection, block: Block) -> Computed:
        flags = self._flags[slot]
        try:
            while not pipe.poll(LONG_BLOCK_SECONDS):
                self._in_long_blocks.add(slot)
                flags.block_is_cancelled = block.future.cancelled()
            return pipe.recv()
        finally:
            self._in_long_blocks.discard(slot)
            flags.block_is_cancelled = False

    def _feed(self, slot: int, pipe: Connection) -> None:
        sent = Recent[bool]()
        while not self._closing.is_set():
            try:
                block = self._queue.get(timeout=0.2)
            except queue.Empty:
                if pipe.poll():
                    return
                continue
            if block.future.cancelled():
                continue
            try:
                pipe.send((block.task.key, b"" if sent.get(block.task.key) else block.task.payload, block.part))
                sent.use(block.task.key, True)
                computed = self._computed(slot, pipe, block)
            except (EOFError, OSError):
                block.deaths += 1
                if block.deaths < _MOST_DEATHS:
                    self.enqueue(block)
                else:
                    block.settle(Computed(error=WorkerLostError()), "local")
                return
            block.settle(computed, "local")
