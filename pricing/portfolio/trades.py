"""Pricing a book's distinct requests: light ones in batches on the workers, heavy ones across the whole pool."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.engine import annotated, find_outcome, with_fits, write_up
from pricing.errors import RequestError
from pricing.estimation.run import Paused, Run, Task
from pricing.methods.outcome import Outcome
from pricing.models.base import Shift
from pricing.models.given_paths import GivenPaths
from pricing.portfolio import amounts
from pricing.portfolio.shared import SharedPaths, may_share
from pricing.request import Method, PriceRequest
from pricing.result import Greek

_SHARED_BATCH = 64
_OWN_BATCH = 4
# Where a trade is priced never changes its digits, so the clock may decide it.
_LIGHT_SECONDS = 0.02
_FEWEST_TO_SHARE = 8
# Prices and revaluations, of half a kilobyte each, that are kept until their group is added up.
_AMOUNTS_A_GROUP = 16_384
# Of a trade's schedule or cash flows. A book of daily ones would make an answer of hundreds of megabytes.
_MOST_LISTED_DATES = 64


@dataclass(frozen=True)
class Priced:
    result: str
    """As JSON, which is cheaper than objects to send, keep and checkpoint by the thousand."""
    greeks: dict[str, Greek]
    amounts: Matrix
    """Its price, and then its change in each scenario."""
    not_revalued: tuple[int, ...]
    """The scenarios that it could not be priced in. Their changes are 0."""


Answer = Priced | RequestError
Entry = tuple[int, bool]
"""A request's index, and whether it may share paths."""


def _revalued(request: PriceRequest, base: Outcome, shift: Shift, run: Run) -> Vector | None:
    if shift == Shift():
        return amounts.NOTHING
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

        def attempt(moved: PriceRequest = moved, sizes: tuple[int, ...] = sizes) -> Vector | None:
            with suppress(RequestError):
                return amounts.of_change(base, find_outcome(moved, run, sizes))
            return None

        if (change := run.step(attempt)) is not None:
            return change
    return None


def _abridged(outcome: Outcome) -> Outcome:
    schedules = {
        name: own for name, own in (outcome.details["schedules"] or {}).items() if len(own) <= _MOST_LISTED_DATES
    }
    flows = outcome.cash_flows if len(outcome.cash_flows or ()) <= _MOST_LISTED_DATES else None
    return replace(outcome, details=outcome.details | {"schedules": schedules or None}, cash_flows=flows)


def answer(request: PriceRequest, shifts: Sequence[Shift], run: Run, shared: SharedPaths | None = None) -> Answer:
    started = run.seconds
    try:
        request = with_fits(request, run)
        outcome = shared and shared.outcome(request)
        outcome = annotated(outcome, request) if outcome else find_outcome(request, run)
    except RequestError as error:
        return error
    result = write_up(_abridged(outcome), run.seconds - started).model_dump_json(exclude_none=True)
    changes = [_revalued(request, outcome, shift, run) for shift in shifts]
    rows = [amounts.of_price(outcome), *(amounts.NOTHING if change is None else change for change in changes)]
    not_revalued = tuple(place for place, change in enumerate(changes) if change is None)
    return Priced(result, outcome.greeks or {}, np.array(rows), not_revalued)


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


def in_groups(requests: Sequence[PriceRequest], scenarios: int) -> list[list[Entry]]:
    """Those that may share paths come first, by expiry, so that neighbours want the same."""
    sharing = [index for index, request in enumerate(requests) if may_share(request)]
    sharing = sorted(sharing, key=lambda i: requests[i].contract.expiry) if len(sharing) >= _FEWEST_TO_SHARE else []
    alone = sorted(set(range(len(requests))) - set(sharing))
    entries, size = [*((i, True) for i in sharing), *((i, False) for i in alone)], _AMOUNTS_A_GROUP // (1 + scenarios)
    return [entries[first : first + size] for first in range(0, len(entries), size)]


def price_group(
    requests: Sequence[PriceRequest],
    group: list[Entry],
    shifts: Sequence[Shift],
    run: Run,
    report: Callable[[int], None],
) -> dict[int, Answer]:
    """`report` is told how many are done."""
    parts = []
    for shared, most in ((True, _SHARED_BATCH), (False, _OWN_BATCH)):
        own = [(index, requests[index]) for index, shares in group if shares == shared]
        size = max(most // (1 + 2 * len(shifts)), 1)
        parts += [(shared, own[first : first + size]) for first in range(0, len(own), size)]

    def watch(found: list[tuple[int, Answer | None]]) -> None:
        report(sum(own is not None for _, own in found))

    answers = dict(run.gather(_Batch(tuple(shifts)), parts, watch, whole=True))
    heavy = [index for index, own in answers.items() if own is None]
    for done, index in enumerate(heavy, len(group) - len(heavy) + 1):
        request = requests[index].with_fields(contract=requests[index].contract.with_fields())  # nothing stays cached
        run.reports = False
        answers[index] = run.step(partial(answer, request, shifts, run))
        run.reports = True
        report(done)
    return answers
