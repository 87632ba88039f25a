"""Pricing a book's distinct requests: light ones in batches on the workers, heavy ones across the whole pool."""

import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pricing.engine import annotated, find_outcome, write_up
from pricing.errors import RequestError
from pricing.estimation.interval import TRUSTED_SIZE, SampleMean
from pricing.estimation.run import Paused, Run, Task
from pricing.methods.outcome import Outcome
from pricing.models.base import Shift
from pricing.models.given_paths import GivenPaths
from pricing.portfolio.shared import SharedPaths, may_share
from pricing.request import PriceRequest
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
    price: SampleMean
    bias: float
    """What its interval allows for besides noise."""
    greeks: dict[str, Greek]
    changes: list[SampleMean | None]
    """In each scenario; None where it could not be revalued."""


Answer = Priced | RequestError


def _revalued(request: PriceRequest, base: Outcome, shift: Shift, run: Run) -> SampleMean | None:
    if shift == Shift():
        return SampleMean(0.0)
    if isinstance(request.model, GivenPaths):
        return None
    same_numbers = base.method
    if same_numbers.type == "monte_carlo" and base.price.variance:
        same_numbers = same_numbers.but(paths=base.paths, abs_tolerance=None, rel_tolerance=None)
    elif same_numbers.type == "monte_carlo":  # a price that was certain may not be after the move
        same_numbers = request.method
    for method in (same_numbers, request.method):
        changes = {"model": request.model.shifted(shift), "method": method.but(greeks_by="auto", greeks_tolerance=None)}
        moved = request.model_copy(update=changes | {"greeks": ()})

        def attempt(moved: PriceRequest = moved) -> SampleMean | None:
            with suppress(RequestError):
                return find_outcome(moved, run).price
            return None

        if price := run.step(attempt):
            return price + base.price * -1.0
    return None


def answer(request: PriceRequest, shifts: Sequence[Shift], run: Run, shared: SharedPaths | None = None) -> Answer:
    started = run.seconds
    try:
        outcome = shared and shared.outcome(request)
        outcome = annotated(outcome, request) if outcome else find_outcome(request, run)
    except RequestError as error:
        return error
    result, price = write_up(outcome, run.seconds - started).model_dump_json(exclude_none=True), outcome.price
    # A price that rests on a few paths keeps all of its widening, which the replicates do not show.
    noise = price.half_width if price.effective_size >= TRUSTED_SIZE else 0.0
    bias = max(outcome.upper - price.mean, price.mean - outcome.lower) - noise
    changes = [_revalued(request, outcome, shift, run) for shift in shifts]
    return Priced(result, price, max(bias, 0.0), outcome.greeks or {}, changes)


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
