"""Blocks on Dask workers. Whatever the cluster cannot do, the local pool does, with the same digits."""

import itertools
import pickle
import queue
import threading
import time
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any

from distributed import Client, Security

from pricing.jit import one_blas_thread
from service import telemetry
from service.executors.local import Block, LocalPool
from service.executors.worker import Computed, compute, warm_up
from service.release import fingerprint
from service.settings import Settings

# A trip through the scheduler costs about as much as a block, so several travel together.
BATCH = 8
_CHECK_SECONDS = 1.0
# A Dask worker sends a heartbeat twice a second, and less often by a second for each so many workers.
_SILENT_SECONDS, _WORKERS_A_SECOND = 3.0, 25
# A worker that still sends heartbeats may be stuck too. Blocks that are this late are done locally.
_OVERDUE_SECONDS = 20.0
_unpack = lru_cache(maxsize=12)(pickle.loads)
_warm_once = lru_cache(warm_up)


class VersionMismatchError(Exception):
    pass


def compute_batch(release: str, payload: bytes, parts: bytes) -> bytes:
    """Runs on a Dask worker. Plain bytes pass both ways, so that nothing is unpickled before the check."""
    if release != fingerprint():
        raise VersionMismatchError(f"A Dask worker runs {fingerprint()}, and the service {release}.")
    _warm_once()
    with one_blas_thread():
        return pickle.dumps([compute(_unpack(payload), part) for part in pickle.loads(parts)])


class Cluster:
    def __init__(self, settings: Settings, local: LocalPool) -> None:
        self._settings, self._local = settings, local
        self._waiting, self._closing, self._lock = queue.SimpleQueue[Block](), threading.Event(), threading.Lock()
        self._flying: dict[Any, list[Block]] = {}
        self.threads = 0
        """Of the workers that run this release; 0 while there are none or the scheduler is away."""
        self.problem: str | None = "Not yet connected."
        self._releases: dict[str, str] = {}
        self._heartbeats: dict[str, tuple[float, float]] = {}
        """By worker: when it was last seen by the scheduler's clock, and when we learned that by our own."""
        self._thread = threading.Thread(target=self._stay_connected, daemon=True)
        self._thread.start()

    def enqueue(self, block: Block) -> None:
        with self._lock:
            (self._waiting.put if self.threads else self._local.enqueue)(block)

    def close(self) -> None:
        self._closing.set()
        self._thread.join(timeout=5)

    def _connect(self) -> Client:
        settings, security = self._settings, None
        if settings.dask_tls_ca_file:
            files = {"tls_client_cert": settings.dask_tls_cert, "tls_client_key": settings.dask_tls_key}
            security = Security(require_encryption=True, tls_ca_file=settings.dask_tls_ca_file, **files)
        return Client(settings.dask_scheduler, security=security, timeout=3, set_as_default=False)

    def _stay_connected(self) -> None:
        while not self._closing.is_set():
            client = None
            try:
                self._dispatch(client := self._connect())
            except Exception as error:
                self._note(f"The scheduler cannot be reached: {type(error).__name__}.")
            self._fall_back()
            if client is not None:
                with suppress(Exception):
                    client.close(timeout=2)
            self._closing.wait(_CHECK_SECONDS)

    def _note(self, problem: str | None) -> None:
        if problem and problem != self.problem:
            telemetry.log.error("Dask: %s Other workers, or the local pool, take its share.", problem)
        self.problem = problem

    def _threads_of_awake_workers(self, client: Client) -> tuple[dict[str, int], int]:
        """By address; and how many other workers are silent."""
        assert client.scheduler is not None
        workers = client.sync(client.scheduler.identity, n_workers=-1, callback_timeout=5)["workers"]
        now, before, self._heartbeats = time.monotonic(), self._heartbeats, {}
        for address, worker in workers.items():
            last = before.get(address)
            self._heartbeats[address] = last if last and last[0] == worker["last_seen"] else (worker["last_seen"], now)
        since = now - _SILENT_SECONDS - len(workers) / _WORKERS_A_SECOND
        awake = {address: workers[address]["nthreads"] for address, (_, at) in self._heartbeats.items() if at > since}
        return awake, len(workers) - len(awake)

    def _usable_workers(self, client: Client) -> list[str]:
        threads, silent = self._threads_of_awake_workers(client)
        if new := [address for address in threads if address not in self._releases]:
            found = client.run(fingerprint, workers=new, on_error="return", callback_timeout=30)
            self._releases = {
                a: r for a, r in (self._releases | found).items() if a in threads and not isinstance(r, OSError)
            }
        usable = [address for address in threads if self._releases.get(address) == fingerprint()]
        refused = len(threads) - len(usable)
        problems = {
            f"{silent} worker(s) have stopped answering.": silent,
            f"{refused} worker(s) refused for a version mismatch with {fingerprint()}.": refused,
            "There are no workers.": not (threads or silent),
        }
        self._note(" ".join(problem for problem, applies in problems.items() if applies) or None)
        self.threads = sum(threads[address] for address in usable)
        return usable

    def _dispatch(self, client: Client) -> None:
        checked, usable = 0.0, list[str]()
        while not self._closing.is_set():
            if time.monotonic() - checked > _CHECK_SECONDS:
                checked, before, usable = time.monotonic(), usable, self._usable_workers(client)
                # Blocks may be tied to a worker that is gone, or frozen.
                overdue = any(checked - batch[0].made > _OVERDUE_SECONDS for batch in list(self._flying.values()))
                if not usable or overdue or set(before) - set(usable):
                    self._fall_back()
            try:
                blocks = [self._waiting.get(timeout=0.1)]
            except queue.Empty:
                continue
            time.sleep(0.002)
            blocks += [self._waiting.get() for _ in range(self._waiting.qsize())]
            try:
                self._send(client, [block for block in blocks if not block.future.cancelled()], usable)
            except Exception:
                for block in blocks:
                    self._local.enqueue(block)
                raise

    def _send(self, client: Client, blocks: list[Block], workers: list[str]) -> None:
        size = BATCH if self._flying else min(-(-len(blocks) // max(self.threads, 1)), BATCH)
        for task, group in itertools.groupby(blocks, key=lambda block: block.task):
            while batch := list(itertools.islice(group, size)):
                parts = pickle.dumps([block.part for block in batch])
                sent = client.submit(compute_batch, fingerprint(), task.payload, parts, pure=False, workers=workers)
                self._flying[sent] = batch
                sent.add_done_callback(self._collect)
                batch[-1].future.add_done_callback(partial(self._forget, sent))

    def _forget(self, sent: Any, last: Any) -> None:
        if last.cancelled() and (batch := self._flying.pop(sent, None)):
            sent.release()
            for block in batch:
                self._local.enqueue(block)

    def _collect(self, sent: Any) -> None:
        try:
            results: list[Computed] | None = pickle.loads(sent.result(timeout=5))
        except Exception:
            results = None
        for index, block in enumerate(self._flying.pop(sent, ())):
            self._local.enqueue(block) if results is None else block.settle(results[index], "dask")

    def _fall_back(self) -> None:
        with self._lock:
            self.threads = 0
        blocks = [self._waiting.get() for _ in range(self._waiting.qsize())]
        for sent in list(self._flying):
            blocks += self._flying.pop(sent, [])
        for block in blocks:
            self._local.enqueue(block)
