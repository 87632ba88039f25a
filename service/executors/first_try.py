"""A whole request in one worker. Most end here, after a single trip, and none may hold the worker for long."""

import pickle
import signal
import time
from contextlib import suppress
from dataclasses import dataclass

from pricing.estimation.run import Paused, Run, Task
from pricing.portfolio.schema import PortfolioRequest
from service import work
from service.decoding import decode
from service.executors.interrupting import left_when
from service.orders import Order, Reached

MOST_BYTES = 256 * 1_024
"""A larger body has no first try, since parsing it cannot be interrupted."""


def check(order: Order, body: object) -> None:
    """Raise whatever can be found wrong before the first block. A book's trades can fail only one by one."""

    def pause(_run: Run) -> None:
        raise Paused

    if order.kind == "portfolio":
        PortfolioRequest.read(body)
        return
    with suppress(Paused):
        work.answer(order.kind, body, Run(pulse=pause, reports=False))


@dataclass(frozen=True, eq=False)
class FirstTry(Task):
    pause_seconds: float = 0.02
    """After this long it starts no further block."""
    interrupt_seconds: float = 0.25
    """After this long it is interrupted wherever it is."""

    def __call__(self, order: Order) -> Reached:
        body, deadline = decode(order.body), time.monotonic() + self.pause_seconds

        def pause_when_late(_run: Run) -> None:
            if time.monotonic() >= deadline:
                raise Paused

        digest = work.digest(order.kind, body) if order.wants_digest else None
        run, read = Run(pulse=pause_when_late, reports=False), None
        with suppress(Paused), left_when(lambda: True, self.interrupt_seconds, signal.ITIMER_REAL):
            if order.only_check:
                check(order, body)
                return Reached(is_checked=True, digest=digest)
            read = work.read(order.kind, body)
            return Reached(work.compute(read, run))
        return Reached(digest=digest, begun=None if read is None else pickle.dumps((read, run.journal)))
