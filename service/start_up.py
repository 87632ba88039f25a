"""Importing without the garbage collector."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def kept_for_good() -> Iterator[None]:
    """What is made in here is never collected. Looking through it for garbage would take a tenth of a start.

    Later collections would also walk all of numba while requests wait. Compiling makes too much garbage to go in here.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
