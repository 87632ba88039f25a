"""The HTTP process's side of its coordinators: starting them, and passing their blocks on."""

import os
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import Future, wait
from contextlib import suppress
from dataclasses import replace
from multiprocessing.connection import Connection
from typing import Any

from pricing.estimation.run import Progress
from service import telemetry
from service.executors.messages import Command, Ended, Poll, Polled
from service.executors.pool_executor import PoolExecutor
from service.executors.worker import Packed
from service.orders import Order, Reached

# A used one has its tables made and its pages copied, which saves a waited-for request tens of milliseconds.
_MOST_IDLE = 2
_LOOK_SECONDS = 0.05
# For a coordinator that was asked to pause to send its checkpoint.
_GRACE_SECONDS = 3.0
# Reading the largest book takes a minute or two. One that is silent for this long is frozen.
_SILENT_SECONDS = 600.0


class CoordinatorLostError(Exception):
    """It died, or none could be started."""


class Supervisor:
    """Steers one order from the HTTP process, and knows how it stands."""

    def __init__(self) -> None:
        self.progress, self.has_advanced = Progress(), False
        self.digest: str | None = None
        self.ready_at: float | None = None
        """When it had read its body and asked for its first block."""

    def command(self) -> Command | None:
        """Asked for at every block, and many times a second."""
        raise NotImplementedError

    def save(self, checkpoint: bytes) -> None:
        """Takes what the command `save` brought."""
        raise NotImplementedError


class _Relay:
    def __init__(self, connection: Connection, executor: PoolExecutor, supervisor: Supervisor) -> None:
        self._connection, self._executor, self._supervisor = connection, executor, supervisor
        self._tasks, self._flying = dict[bytes, Packed](), dict[int, Future[Any]]()
        self._has_news = False

    def run(self, order: Order) -> Ended | None:
        """None if it was given up while the coordinator was still busy."""
        self._has_news = bool(order.begun)
        try:
            self._connection.send((order, self._executor.width))
            while (message := self._next_message()) is not None and not isinstance(message, Ended):
                if isinstance(message, Poll):
                    self._connection.send(self._reply_to(message))
                else:
                    self._supervisor.digest = message
            return message
        except (EOFError, OSError):
            raise CoordinatorLostError from None
        finally:
            for future in self._flying.values():
                future.cancel()

    def _next_message(self) -> Ended | Poll | str | None:
        since = time.monotonic()
        while not self._connection.poll(_LOOK_SECONDS):
            command, silence = self._supervisor.command(), time.monotonic() - since
            # While it is still reading, it has nothing new to save.
            if command == "drop" or (command == "pause" and (not self._has_news or silence > _GRACE_SECONDS)):
                return None
            if silence > _SILENT_SECONDS:
                raise CoordinatorLostError
        return self._connection.recv()

    def _reply_to(self, poll: Poll) -> Polled:
        supervisor, self._has_news = self._supervisor, True
        for_blocks = self._tasks | poll.tasks
        self._tasks = {key: task for key, task in for_blocks.items() if key in poll.in_use}
        self._flying |= {number: self._executor.submit(for_blocks[key], part) for number, key, part in poll.blocks}
        for number in poll.cancelled:
            self._flying.pop(number).cancel()
        supervisor.progress, supervisor.has_advanced = poll.progress, poll.has_advanced
        supervisor.ready_at = supervisor.ready_at or time.monotonic()
        if poll.checkpoint:
            supervisor.save(poll.checkpoint)
        is_done, command = wait([self._flying[poll.awaited]], poll.timeout).done, supervisor.command()
        reply = Polled(self._executor.width, "pause" if command == "drop" else command)
        if not is_done:
            return reply
        if error := self._flying[poll.awaited].exception():
            return replace(reply, error=error)
        return replace(reply, value=self._flying.pop(poll.awaited).result())


class Coordinators:
    def __init__(self) -> None:
        self._idle, self._lock, self._closing = list[Connection](), threading.Lock(), threading.Event()
        self._requests: socket.socket | None = None
        self._template: subprocess.Popen[bytes] | None = None
        self._thread = threading.Thread(target=self._tend_template, daemon=True)
        self._thread.start()

    @property
    def ready(self) -> bool:
        return self._requests is not None

    def close(self) -> None:
        self._closing.set()
        while self._thread.is_alive():
            if self._template:
                self._template.kill()
            self._thread.join(_LOOK_SECONDS)
        for connection in self._idle:
            connection.close()

    def _tend_template(self) -> None:
        # multiprocessing's fork server would do, but for a socket in /tmp that a full disk or a cleaner takes away.
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
        while True:
            near, far = socket.socketpair()
            with near, suppress(OSError):
                with far:
                    command = [sys.executable, "-P", "-m", "service.executors.template", str(far.fileno())]
                    self._template = subprocess.Popen(command, env=environment, pass_fds=[far.fileno()])
                self._requests = near if near.recv(1) else None
                self._template.wait()
            self._requests = None
            if self._closing.wait(1.0):
                return
            telemetry.log.warning("The coordinators' template died and is being replaced")

    def _connection(self, may_be_used: bool) -> Connection:
        with self._lock:
            while may_be_used and self._idle:
                if not (used := self._idle.pop()).poll():  # else it has died
                    return used
                used.close()
            if requests := self._requests:
                near, far = socket.socketpair()
                with near, far, suppress(OSError):
                    socket.send_fds(requests, [b"+"], [far.fileno()])
                    return Connection(near.detach())
        raise CoordinatorLostError

    def carry_out(self, order: Order, executor: PoolExecutor, supervisor: Supervisor) -> Reached:
        """Until it ends, or the supervisor stops it. Raises what refused or broke it."""
        # One that reads its own body lowers its priority for good, and may have grown large.
        connection, ended = self._connection(may_be_used=bool(order.begun)), None
        try:
            ended = _Relay(connection, executor, supervisor).run(order)
        finally:
            with self._lock:
                is_kept = ended and order.begun and len(self._idle) < _MOST_IDLE
                self._idle.append(connection) if is_kept else connection.close()
        if ended and ended.error:
            raise ended.error
        reached = ended.reached if ended else Reached(progress=supervisor.progress)
        return replace(reached, digest=supervisor.digest or reached.digest)
