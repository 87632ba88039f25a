"""Working through a book: first its groups, and then every trade that is left.

Light work is done whole inside a worker. Work that turns out heavy is done again from here, with its blocks shared out.
Where a trade is priced never changes its digits, so the clock may decide where.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pricing.estimation.run import Paused, Report, Run, Task, unheard
from pricing.models.base import Model
from pricing.portfolio.alone import price_alone
from pricing.portfolio.holding import BookRisk, Holding
from pricing.portfolio.ledger import Ledger
from pricing.portfolio.market import selected
from pricing.portfolio.shared.grouping import Grouped, groups_of
from pricing.portfolio.shared.together import price_together
from pricing.valuation.fitting import fitted_where_possible

Unit = Grouped | Holding
# Work is light if it takes at most these times: for one trade; for each further trade of a group; and in all, for any
# unit with its scenarios.
_LIGHT_SECONDS, _MEMBER_SECONDS, _MOST_LIGHT_SECONDS = 0.02, 0.002, 0.5
_TRADES_A_BLOCK = 4
# A group is never light if its assets times its dates exceed this.
_MOST_LIGHT_NUMBERS = 500
# A group gets at most this share of the time that is left under a limit on the whole book.
_MOST_OF_TIME = 0.97
# A round has about this many prices, revaluations and slopes, which take half a kilobyte each until it is added up. A
# unit is taken to have at most the second number of slopes.
_AMOUNTS_A_ROUND, _USUAL_SLOPES = 16_384, 1_000


def _size(unit: Unit) -> int:
    return len(unit.holdings) if isinstance(unit, Grouped) else 1


def _has_long_paths(unit: Unit) -> bool:
    """Whether the unit is a group with long paths.

    Such a group is never light, and would be slow even to set up in vain.
    """
    return isinstance(unit, Grouped) and unit.numbers > _MOST_LIGHT_NUMBERS


def _price(unit: Unit, book_risk: BookRisk, run: Run, report: Report) -> Ledger:
    cuts = run.cuts
    if isinstance(unit, Grouped):
        ledger = price_together(unit, book_risk, run, report)
    else:
        request = unit.request.with_fields(contract=unit.request.contract.with_fields())  # Nothing stays cached.
        ledger = price_alone(replace(unit, request=request), book_risk, run, report)
    return replace(ledger, is_cut_short=run.cuts > cuts)


@dataclass(frozen=True, eq=False)
class _Light(Task):
    book_risk: BookRisk

    def __call__(self, units: Sequence[Unit]) -> list[Ledger | None]:
        """Return each unit's ledger, or None for a unit that turned out heavy."""
        return [self._tried(unit) for unit in units]

    def _tried(self, unit: Unit) -> Ledger | None:
        seconds = (_LIGHT_SECONDS + _MEMBER_SECONDS * (_size(unit) - 1)) * (1 + len(self.book_risk.moves) / 4)
        deadline = time.monotonic() + min(seconds, _MOST_LIGHT_SECONDS)

        def pause_when_heavy(_run: Run) -> None:
            if time.monotonic() > deadline:
                raise Paused

        try:
            with np.errstate(all="ignore"):
                return _price(unit, self.book_risk, Run(pulse=pause_when_heavy, reports=False), unheard)
        except Paused:
            return None


def _with_round(ledger: Ledger, units: Sequence[Unit], book_risk: BookRisk, run: Run, report: Report) -> Ledger:
    """Return the ledger with these units added: first the light ones in workers, and then the heavy ones in turn.

    `report` is told how many trades are done. Units are left out once the book's time is over.
    """
    parts: list[Ledger | None] = []

    def watch(so_far: Sequence[Ledger | None], trades: int = 0, share: float = 0.0) -> None:
        report(len(ledger.results) + sum(len(part.results) for part in so_far if part) + trades * share)

    def take_in(light: list[Ledger | None]) -> None:
        parts[:] = light
        watch(parts)

    size = 1 if len(book_risk.moves) else max(_TRADES_A_BLOCK // _size(units[0]), 1)
    light = [unit for unit in units if not _has_long_paths(unit)]
    with run.salvaging(lambda: Ledger.total([ledger, *filter(None, parts)])):
        if light and not run.is_over:
            with run.until_the_end():
                take_in(
                    run.gather(_Light(book_risk), [light[at : at + size] for at in range(0, len(light), size)], take_in)
                )
        done = {id(unit) for unit, part in zip(light, parts, strict=False) if part}
        heavy = [unit for unit in units if id(unit) not in done]
        for unit in heavy:
            if run.is_over:
                break
            left = book_risk.trades - len(ledger.results) - sum(len(part.results) for part in parts if part)
            # A group leaves some time for any of its trades that turn out to need paths of their own.
            with run.sharing(max(left / _size(unit), _MOST_OF_TIME**-1 if isinstance(unit, Grouped) else 1.0)):
                parts.append(run.step(partial(_price, unit, book_risk, run, partial(watch, parts, _size(unit)))))
            watch(parts)
    # The clock has decided which units were light, and that must not change the order of a sum.
    by_place = sorted(filter(None, parts), key=lambda part: min([*part.results, *part.why_alone], default=0))
    return Ledger.total([ledger, *by_place])


def _with_units(ledger: Ledger, units: Sequence[Unit], book_risk: BookRisk, run: Run, report: Report) -> Ledger:
    size = max(_AMOUNTS_A_ROUND // (1 + len(book_risk.moves) + min(len(book_risk.inputs), _USUAL_SLOPES)), 2)

    def advance(ledger: Ledger, number: int) -> Ledger:
        in_round = units[number * size : (number + 1) * size]
        return _with_round(ledger, in_round, book_risk, run, lambda done: report(done / book_risk.trades))

    return run.fold(-(-len(units) // size), advance, ledger)


def with_fits(markets: Sequence[Any], holdings: Sequence[Holding], run: Run) -> tuple[list[Any], list[Holding]]:
    """Return the markets and the holdings, with each asset of the top market that some trade is on fitted."""
    top = markets[0]
    used = {place for holding in holdings if not holding.asset_map.market for place in holding.asset_map.places}
    horizon = max(
        (holding.request.contract.last_expiry for holding in holdings if not holding.asset_map.market), default=0.0
    )
    if not isinstance(top, Model) or (fitted := fitted_where_possible([top], horizon, run, used)[0]) is top:
        return list(markets), list(holdings)
    parts = {holding.asset_map.places: None for holding in holdings if not holding.asset_map.market}
    models = {places: selected(fitted, places) for places in parts}
    return [fitted, *markets[1:]], [
        holding
        if holding.asset_map.market
        else replace(holding, request=holding.request.with_fields(model=models[holding.asset_map.places]))
        for holding in holdings
    ]


def ledger_of(
    markets: Sequence[Any], holdings: Sequence[Holding], book_risk: BookRisk, run: Run, report: Report
) -> Ledger:
    """Price the holdings, in groups where possible and else alone.

    The markets and the holdings must have their fits.
    """
    (groups, why_alone), book_risk = groups_of(holdings, markets), replace(book_risk, trades=len(holdings))
    ledger = _with_units(Ledger.empty(len(book_risk.moves)), groups, book_risk, run, report)
    why_alone |= ledger.why_alone
    left = (holding for holding in holdings if holding.index not in ledger.results)
    alone = [replace(holding, alone_because=why_alone[holding.index]) for holding in left]
    return _with_units(ledger, alone, book_risk, run, report)
