"""A whole request in one worker. Most end here, after a single trip, and none may hold the worker for long."""

import pickle
import signal
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from types import FrameType

from pricing.estimation.run import Paused, Run, Task
from pricing.portfolio.schema import PortfolioRequest
from service import work
from service.decoding import decode
from service.orders import Order, Reached

MOST_BYTES = 256 * 1_024
"""A larger body has no first try, since parsing it cannot be interrupted."""
# It pauses at the first block that would start after the one, and is interrupted wherever it is after the other.
_PAUSE_SECONDS, _INTERRUPT_SECONDS = 0.02, 0.25


class _Interrupted(BaseException):
    """No handler of ordinary errors may take it for one."""


@contextmanager
def _for_at_most(seconds: float) -> Iterator[None]:
    """Leave the block when the time is up, as if it had ended."""
    has_rung = False

    def interrupt(_signal: int, frame: FrameType | None) -> None:
        nonlocal has_rung
        stack = [own.f_code.co_filename for own, _ in traceback.walk_stack(frame)]
        # Half an import could spoil every later request, and so could a timer left running. It will ring again.
        if stack[0] != __file__ and not any("importlib" in file for file in stack):
            # Python drops what is raised in a finaliser, so once may not be enough.
            signal.setitimer(signal.ITIMER_REAL, seconds, _PAUSE_SECONDS)
            has_rung = True
            raise _Interrupted

    signal.signal(signal.SIGALRM, interrupt)
    signal.setitimer(signal.ITIMER_REAL, seconds, _PAUSE_SECONDS)
    try:
        yield
    except BaseException:
        if not has_rung:  # else a library may have made another error of ours
            raise
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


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
    def __call__(self, order: Order) -> Reached:
        body, deadline = decode(order.body), time.monotonic() + _PAUSE_SECONDS

        def pause_when_late(_run: Run) -> None:
            if time.monotonic() >= deadline:
                raise Paused

        digest = work.digest(order.kind, body) if order.wants_digest else None
        run, read = Run(pulse=pause_when_late, reports=False), None
        with suppress(Paused, _Interrupted), _for_at_most(_INTERRUPT_SECONDS):
            if order.only_check:
                check(order, body)
                return Reached(is_checked=True, digest=digest)
            read = work.read(order.kind, body)
            return Reached(work.compute(read, run))
        return Reached(digest=digest, begun=None if read is None else pickle.dumps((read, run.journal)))
