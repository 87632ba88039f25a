"""The results and sums of some trades.

Their replicates are dropped once they are added, so a checkpoint stays small.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby, islice

from pricing.engine import write_up
from pricing.errors import Notice, RequestError
from pricing.estimation.estimate import Estimate
from pricing.measures.listing import Listing
from pricing.measures.outcome import Outcome
from pricing.portfolio.market import AssetMap
from pricing.portfolio.slopes import Slopes

MOST_LISTED_DATES = 64
"""A book lists a trade's schedule or cash flows only up to this many dates.

A book of daily schedules would otherwise make an answer of hundreds of megabytes.
"""
# A scenario may spoil the quotes of hundreds of assets alike, and a book may have a thousand scenarios.
_MOST_WARNINGS_OF_A_KIND = 5


def _few_of_each_kind(notices: Iterable[Notice]) -> tuple[Notice, ...]:
    by_code = groupby(sorted(dict.fromkeys(notices), key=lambda notice: notice.code), lambda notice: notice.code)
    return tuple(notice for _, of_kind in by_code for notice in islice(of_kind, _MOST_WARNINGS_OF_A_KIND))


@dataclass(frozen=True)
class Ledger:
    """The results and the summed figures of some trades, each of which is known by the index of its holding."""

    sums: Estimate
    """The trades' total value, and then its change in each scenario."""
    results: dict[int, str | RequestError] = field(default_factory=dict)
    """Each trade's result or error.

    A result is JSON, which is cheaper than objects to send, keep and checkpoint by the thousand.
    """
    not_revalued: dict[int, tuple[int, ...]] = field(default_factory=dict)
    """The scenarios that a priced trade is missing from, if any."""
    warnings: dict[int, tuple[Notice, ...]] = field(default_factory=dict)
    """The warnings about the moved markets, by scenario."""
    greeks: Slopes = field(default_factory=Slopes)
    sensitivities: Slopes = field(default_factory=Slopes)
    why_alone: dict[int, str] = field(default_factory=dict)
    """The reason why each trade that has left its group is to be priced alone."""
    is_cut_short: bool = False
    """Whether time ran out for some of the work."""

    @classmethod
    def empty(cls, scenarios: int) -> "Ledger":
        return cls(Estimate.zeros(1 + scenarios))

    @classmethod
    def total(cls, parts: Sequence["Ledger"]) -> "Ledger":
        not_revalued = dict[int, tuple[int, ...]]()
        for index, scenarios in (pair for part in parts for pair in part.not_revalued.items()):
            not_revalued[index] = not_revalued.get(index, ()) + scenarios
        warnings = dict[int, tuple[Notice, ...]]()
        for scenario, notices in (pair for part in parts for pair in part.warnings.items()):
            warnings[scenario] = _few_of_each_kind((*warnings.get(scenario, ()), *notices))
        return cls(
            sum((part.sums for part in parts[1:]), parts[0].sums),
            {index: result for part in parts for index, result in part.results.items()},
            not_revalued,
            warnings,
            Slopes.total([part.greeks for part in parts]),
            Slopes.total([part.sensitivities for part in parts]),
            {index: reason for part in parts for index, reason in part.why_alone.items()},
            any(part.is_cut_short for part in parts),
        )


def written(outcome: Outcome, asset_map: AssetMap, seconds: float, alone_because: str | None) -> str:
    """A trade's result as a book lists it."""
    schedules = outcome.details["schedules"] or {}
    schedules = {name: dates for name, dates in schedules.items() if len(dates) <= MOST_LISTED_DATES}
    abridged = replace(
        outcome,
        details=outcome.details | {"schedules": schedules or None, "alone_because": alone_because},
        listing=outcome.listing if len(outcome.listing.cash_flows or ()) <= MOST_LISTED_DATES else Listing(),
        notices=[Notice(notice.code, asset_map.in_market(notice.message)) for notice in outcome.notices],
        sensitivities=None,
    )
    return write_up(abridged, seconds).model_dump_json(exclude_none=True)
