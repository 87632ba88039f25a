"""Working through a book: first its groups, and then every trade that is left.

Light work is done whole inside a worker. What turns out heavy is done again from here, with its blocks shared out.
Where a trade is priced never changes its digits, so the clock may decide that.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pricing.estimation.run import Paused, Report, Run, Task, unheard
from pricing.portfolio.alone import price_alone
from pricing.portfolio.holding import Asked, Holding
from pricing.portfolio.ledger import Ledger
from pricing.portfolio.shared.grouping import Grouped
from pricing.portfolio.shared.together import price_together

Unit = Grouped | Holding
# The time for a light trade; for each further one of a group; and for any unit with its scenarios.
_LIGHT_SECONDS, _MEMBER_SECONDS, _MOST_LIGHT_SECONDS = 0.02, 0.002, 0.5
_TRADES_A_BLOCK = 4
# Prices, revaluations and slopes, of half a kilobyte each, that are kept until their round is added up.
_AMOUNTS_A_ROUND, _USUAL_SLOPES = 16_384, 1_000


def _size(unit: Unit) -> int:
    return len(unit.holdings) if isinstance(unit, Grouped) else 1


def _price(unit: Unit, asked: Asked, run: Run, report: Report) -> Ledger:
    if isinstance(unit, Grouped):
        return price_together(unit, asked, run, report)
    request = unit.request.with_fields(contract=unit.request.contract.with_fields())  # nothing stays cached
    return price_alone(replace(unit, request=request), asked, run, report)


@dataclass(frozen=True, eq=False)
class _Light(Task):
    asked: Asked

    def __call__(self, units: Sequence[Unit]) -> list[Ledger | None]:
        """None for one that turned out heavy."""
        return [self._tried(unit) for unit in units]

    def _tried(self, unit: Unit) -> Ledger | None:
        seconds = (_LIGHT_SECONDS + _MEMBER_SECONDS * (_size(unit) - 1)) * (1 + len(self.asked.moves) / 4)
        deadline = time.monotonic() + min(seconds, _MOST_LIGHT_SECONDS)

        def pause_when_heavy(_run: Run) -> None:
            if time.monotonic() > deadline:
                raise Paused

        try:
            with np.errstate(all="ignore"):
                return _price(unit, self.asked, Run(pulse=pause_when_heavy, reports=False), unheard)
        except Paused:
            return None


def _with_round(ledger: Ledger, units: Sequence[Unit], asked: Asked, run: Run, report: Report) -> Ledger:
    """`report` is told how many trades are done."""

    def watch(found: Sequence[Ledger | None], trades: int = 0, share: float = 0.0) -> None:
        report(len(ledger.results) + sum(len(own.results) for own in found if own) + trades * share)

    size = 1 if len(asked.moves) else max(_TRADES_A_BLOCK // _size(units[0]), 1)
    found = list(run.gather(_Light(asked), [units[at : at + size] for at in range(0, len(units), size)], watch, True))
    for place, unit in enumerate(units):
        if found[place] is None:
            found[place] = run.step(partial(_price, unit, asked, run, partial(watch, found, _size(unit))))
            watch(found)
    return Ledger.total([ledger, *found])


def with_units(ledger: Ledger, units: Sequence[Unit], asked: Asked, trades: int, run: Run) -> Ledger:
    """The book has so many `trades` in all."""
    size = max(_AMOUNTS_A_ROUND // (1 + len(asked.moves) + min(len(asked.inputs), _USUAL_SLOPES)), 2)
    with run.in_parts() as report:

        def advance(ledger: Ledger, number: int) -> Ledger:
            own = units[number * size : (number + 1) * size]
            return _with_round(ledger, own, asked, run, lambda done: report(done / trades))

        return run.fold(-(-len(units) // size), advance, ledger)
