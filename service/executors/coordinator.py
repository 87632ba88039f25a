"""A process that runs one long order at a time: it reads the body, merges blocks, and writes checkpoints.

Its blocks go through the HTTP process to the workers. It ends as soon as that closes their connection, whatever it is
doing.
"""

import itertools
import os
import pickle
import select
import threading
import traceback
from dataclasses import dataclass, replace
from multiprocessing.connection import Connection
from typing import Any
from weakref import WeakKeyDictionary

from pricing.errors import RequestError
from pricing.estimation.run import Paused, Round, Run, Task
from service import spreadsheet, telemetry, work
from service.decoding import decode
from service.executors.first_try import FirstTry, check
from service.executors.local import WorkerLostError
from service.executors.messages import Command, Ended, Poll, Polled, Relayed
from service.executors.worker import Packed
from service.jobs import checkpoint
from service.orders import Order, Reached

# Reading a body may take minutes of a core, and quick prices must not wait for that.
_READING_NICENESS = 5
# A first try here holds no worker, and what it leaves undone must wait for one, so it may take longer than in a worker.
_FIRST_TRY = FirstTry(pause_seconds=1.0, interrupt_seconds=2.0)


@dataclass(frozen=True)
class _Block:
    link: "_Link"
    number: int

    def result(self, timeout: float) -> Any:
        return self.link.result(self.number, timeout)

    def cancel(self) -> None:
        self.link.cancelled.append(self.number)


class _Link:
    """An Executor. Each wait for a block is one exchange with the HTTP process, which carries all else too."""

    def __init__(self, connection: Connection, width: int) -> None:
        self.width, self.cancelled = width, list[int]()
        self._connection, self._numbers = connection, itertools.count()
        self._tasks, self._blocks = dict[bytes, Packed](), list[tuple[int, bytes, bytes]]()
        self._keys = WeakKeyDictionary[Task, bytes]()
        self._command: Command | None = None
        self._status = Poll()
        self.is_last_try = False
        """It then offers no checkpoint, since a fault that is not the checkpoint's would restart it for ever."""

    def submit(self, task: Task, part: Any) -> _Block:
        if task not in self._keys:
            packed = Packed.of(Relayed(task))
            self._keys[task], self._tasks[packed.key] = packed.key, packed
        self._blocks.append((number := next(self._numbers), self._keys[task], pickle.dumps(part)))
        return _Block(self, number)

    def pulse(self, run: Run) -> None:
        command, self._command = self._command, None
        if command == "pause":
            raise Paused
        saved = checkpoint.dump(run.journal) if command == "save" else None
        self._status = Poll(
            progress=run.progress, has_advanced=run.has_advanced and not self.is_last_try, checkpoint=saved
        )

    def result(self, number: int, timeout: float) -> Any:
        news = {"tasks": self._tasks, "blocks": self._blocks, "cancelled": self.cancelled}
        self._connection.send(
            replace(self._status, **news, in_use=set(self._keys.values()), awaited=number, timeout=timeout)  # type: ignore[arg-type]
        )
        self._tasks, self._blocks, self.cancelled = {}, [], []
        reply: Polled = self._connection.recv()
        self.width, self._command = reply.width, reply.command
        if reply.error:
            raise reply.error
        if reply.value is None:
            raise TimeoutError
        return pickle.loads(reply.value)


def _run(read: work.Work, journal: list[Round], link: _Link) -> Reached:
    run = Run(link, journal, link.pulse)
    try:
        return Reached(work.compute(read, run), progress=run.progress)
    except Paused:
        return Reached(checkpoint=checkpoint.dump(run.journal), progress=run.progress)


def _carry_out(order: Order, connection: Connection, link: _Link) -> Reached:
    if order.is_first_try:
        return _FIRST_TRY(order)
    if order.begun:
        read, journal = pickle.loads(order.begun)
        return _run(read, journal, link)
    os.nice(_READING_NICENESS)
    body = decode(order.body)
    if order.as_csv:
        return Reached(spreadsheet.as_text(body, *order.as_csv))
    if order.wants_digest:
        connection.send(work.digest(order.kind, body))
    if order.only_check:
        check(order, body)
        return Reached(is_checked=True)
    read = work.read(order.kind, body)
    del body
    if order.winds_up:
        return Reached(work.compute(read, Run.winding_up(checkpoint.load(order.checkpoint))))
    if journal := checkpoint.load(order.checkpoint):
        try:
            return _run(read, journal, link)
        except (RequestError, WorkerLostError, MemoryError):
            raise
        except Exception:
            telemetry.log.warning("A job broke after resuming from its checkpoint, so it starts again without")
            link.is_last_try = True
    return _run(read, [], link)


def _exit_on_hang_up(connection: Connection) -> None:
    watcher = select.poll()
    watcher.register(connection, select.POLLHUP)
    watcher.poll()
    os._exit(0)


def serve(connection: Connection) -> None:
    threading.Thread(target=_exit_on_hang_up, args=(connection,), daemon=True).start()
    while True:
        order, width = connection.recv()
        try:
            ended = Ended(_carry_out(order, connection, _Link(connection, width)))
        except (RequestError, WorkerLostError) as error:
            ended = Ended(error=error)
        except MemoryError:
            ended = Ended(error=WorkerLostError())
        except Exception:
            ended = Ended(error=RuntimeError(traceback.format_exc()))
        connection.send(ended)
