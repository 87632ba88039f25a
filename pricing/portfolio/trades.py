"""Pricing a book's distinct requests: light ones in batches on the workers, heavy ones across the whole pool."""

import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pricing.engine import annotated, find_outcome, write_up
from pricing.errors import RequestError
from pricing.estimation.run import Paused, Run, Task
from pricing.methods.outcome import Outcome
from pricing.models.base import Shift
from pricing.models.given_paths import GivenPaths
from pricing.portfolio.amounts import Amount
from pricing.portfolio.shared import SharedPaths, may_share
from pricing.request import Method, PriceRequest
from pricing.result import Greek

_SHARED_BATCH = 64
_OWN_BATCH = 4
# Where a trade is priced never changes its digits, so the clock may decide it.
_LIGHT_SECONDS = 0.02
_FEWEST_TO_SHARE = 8


@dataclass(frozen=True)
class Priced:
    result: str
    """As JSON, which is cheaper than objects to send, keep and checkpoint by the thousand."""
    price: Amount
    greeks: dict[str, Greek]
    changes: list[Amount | None]
    """In each scenario; None where it could not be revalued."""


Answer = Priced | RequestError


def _revalued(request: PriceRequest, base: Outcome, shift: Shift, run: Run) -> Amount | None:
    if shift == Shift():
        return Amount()
    if isinstance(request.model, GivenPaths):
        return None
    attempts: list[tuple[Method, tuple[int, ...]]] = [(request.method, ())]
    if base.sizes and base.price.variance:  # a price that was certain may not be after the move
        attempts.insert(0, (base.method, base.sizes))
    elif base.bounds and base.method.type == "monte_carlo" and base.price.variance:
        attempts.insert(0, (base.method.but(paths=base.paths, abs_tolerance=None, rel_tolerance=None), ()))
    for method, sizes in attempts:
        changes = {"model": request.model.shifted(shift), "method": method.but(greeks_by="auto", greeks_tolerance=None)}
        moved = request.model_copy(update=changes | {"greeks": ()})

        def attempt(moved: PriceRequest = moved, sizes: tuple[int, ...] = sizes) -> Amount | None:
            with suppress(RequestError):
                return Amount.of_change(base, find_outcome(moved, run, sizes))
            return None

        if change := run.step(attempt):
            return change
    return None


def answer(request: PriceRequest, shifts: Sequence[Shift], run: Run, shared: SharedPaths | None = None) -> Answer:
    started = run.seconds
    try:
        outcome = shared and shared.outcome(request)
        outcome = annotated(outcome, request) if outcome else find_outcome(request, run)
    except RequestError as error:
        return error
    result = write_up(outcome, run.seconds - started).model_dump_json(exclude_none=True)
    changes = [_revalued(request, outcome, shift, run) for shift in shifts]
    return Priced(result, Amount.of(outcome), outcome.greeks or {}, changes)


@dataclass(frozen=True, eq=False)
class _Batch(Task):
    shifts: tuple[Shift, ...]

    def __call__(self, part: tuple[bool, list[tuple[int, PriceRequest]]]) -> list[tuple[int, Answer | None]]:
        """None for a trade that turned out heavy."""
        shared, found = SharedPaths() if part[0] else None, list[tuple[int, Answer | None]]()
        for index, request in part[1]:
            deadline = time.monotonic() + _LIGHT_SECONDS * (1 + len(self.shifts) / 4)

            def pause_when_heavy(_run: Run, deadline: float = deadline) -> None:
                if time.monotonic() > deadline:
                    raise Paused

            try:
                with np.errstate(all="ignore"):
                    found.append(
                        (index, answer(request, self.shifts, Run(pulse=pause_when_heavy, reports=False), shared))
                    )
            except Paused:
                found.append((index, None))
        return found


def price_all(requests: Sequence[PriceRequest], shifts: Sequence[Shift], run: Run) -> list[Answer]:
    sharing = [index for index, request in enumerate(requests) if may_share(request)]
    sharing = (
        sorted(sharing, key=lambda index: requests[index].contract.expiry) if len(sharing) >= _FEWEST_TO_SHARE else []
    )
    alone, parts = sorted(set(range(len(requests))) - set(sharing)), []
    for shared, indices, size in ((True, sharing, _SHARED_BATCH), (False, alone, _OWN_BATCH)):
        size = max(size // (1 + 2 * len(shifts)), 1)
        parts += [(shared, [(i, requests[i]) for i in indices[k : k + size]]) for k in range(0, len(indices), size)]

    def watch(found: list[tuple[int, Answer | None]]) -> None:
        run.report(sum(own is not None for _, own in found) / len(requests))

    answers = dict(run.gather(_Batch(tuple(shifts)), parts, watch, whole=True)) if parts else {}
    heavy = [index for index, own in answers.items() if own is None]
    for done, index in enumerate(heavy, 1):
        run.reports = False
        answers[index] = run.step(lambda index=index: answer(requests[index], shifts, run))  # type: ignore[misc]
        run.reports = True
        run.report(1 - (len(heavy) - done) / len(requests))
    return [answers[index] for index in range(len(requests))]
