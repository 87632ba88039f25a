"""Leaving work that is no longer wanted, wherever it is. Only a process's main thread can do this."""

import signal
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

_RING_SECONDS = 0.02
_SIGNALS = {signal.ITIMER_REAL: signal.SIGALRM, signal.ITIMER_PROF: signal.SIGPROF}


class _Interrupted(BaseException):
    """No handler of ordinary errors may take it for one."""


@contextmanager
def left_when(is_over: Callable[[], bool], seconds: float, timer: int) -> Iterator[None]:
    """After so many seconds on this timer, leave the block as soon as it `is_over`, as if it had ended.

    One such block may lie inside another that has another timer.
    """
    has_rung = False

    def interrupt(_signal: int, frame: FrameType | None) -> None:
        nonlocal has_rung
        if not is_over():
            return
        stack = [caller.f_code.co_filename for caller, _ in traceback.walk_stack(frame)]
        # Half an import could spoil every later request, and so could a timer left running. It will ring again.
        if stack[0] != __file__ and not any("importlib" in file for file in stack):
            # Python drops what is raised in a finaliser, so once may not be enough.
            signal.setitimer(timer, seconds, _RING_SECONDS)
            has_rung = True
            raise _Interrupted

    signal.signal(_SIGNALS[timer], interrupt)
    signal.setitimer(timer, seconds, _RING_SECONDS)
    try:
        yield
    except BaseException:
        if not has_rung:  # Otherwise a library may have made another error of ours.
            raise
    finally:
        signal.setitimer(timer, 0)
