"""What the core raises, and what it warns of."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass(frozen=True)
class Fault:
    """One thing wrong with a request."""

    pointer: str
    """A JSON Pointer into the body, such as `/model/volatility`."""
    detail: str
    """What is wrong at that place, and how to mend it."""


class RequestError(ValueError):
    """A request that cannot be priced. Each of `errors` has a JSON `pointer` into it and a `detail`."""

    def __init__(self, *errors: Fault) -> None:
        super().__init__(*errors)
        self.errors = errors

    def __str__(self) -> str:
        return "; ".join(f"{e.pointer}: {e.detail}" if e.pointer else e.detail for e in self.errors)

    def under(self, prefix: str) -> "RequestError":
        return RequestError(*(Fault(prefix + e.pointer, e.detail) for e in self.errors))


def refuse(pointer: str, detail: str) -> RequestError:
    """Return the error to raise for one fault.

    Inside a validator the pointer is relative to the object at hand; elsewhere, to the request.
    """
    return RequestError(Fault(pointer, detail))


@contextmanager
def overflow_refused(pointer: str = "/model") -> Iterator[None]:
    try:
        yield
    except ArithmeticError:
        advice = "Check that rates and volatilities are decimals, and that times are in years."
        raise refuse(pointer, f"The values overflow. {advice}") from None


@dataclass(frozen=True)
class Notice:
    """Something that a reader of the result should know."""

    code: str
    """A stable name for the kind of warning, for programs to match."""
    message: str
    """The warning in words, for people to read."""
