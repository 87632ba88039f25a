"""Built-in contracts as scripts, for what only a script can hold: a close that was taken today, or an early end."""

from collections.abc import Iterator
from typing import Any

from pricing.contracts.base import Contract, Market
from pricing.contracts.script.contract import BoundScript, Script
from pricing.contracts.script.terms import Event, History
from pricing.errors import Notice
from pricing.market.fixings import Row
from pricing.market.schedules import DatedPeriods


class _StatedScript(BoundScript):
    built_in: Contract

    @property
    def as_sent(self) -> Contract:
        return self.built_in

    def movable_terms(self) -> dict[str, Any]:
        return Contract.movable_terms(self)

    @property
    def reported_state(self) -> tuple[str, ...]:
        return ()

    def periodic_schedules(self) -> dict[str, DatedPeriods]:
        return self.built_in.periodic_schedules()

    def uses_calendar(self) -> bool:
        return self.built_in.uses_calendar()

    def notices(self) -> Iterator[Notice]:
        return self.built_in.notices()


def with_todays_close(contract: Contract, market: Market, closes: Row) -> Contract:
    """It stays as it is unless it has a statement that reads today's spots, and one of those is known."""
    if all(close is None for close in closes) or 0 not in contract.needs().dates:
        return contract
    if (statement := contract.statement_at_expiry() if contract.expiry == 0 else contract.statement()) is None:
        return contract
    source = statement.source(contract.underlying, len(closes))
    return _StatedScript.model_construct(
        type="script",
        expiry=contract.expiry,
        underlying=contract.underlying,
        funding_spread=contract.funding_spread,
        events=tuple(Event.model_construct(dates=event.times, do=event.text) for event in source.events if event.times),
        parameters=source.parameters,
        state=source.state,
        history=History.model_construct(times=(0.0,), values=(closes,)),
        market=market,
        built_in=contract,
    )


def ended_script() -> Script:
    return Script.model_construct(type="script", expiry=0.0, events=(Event.model_construct(dates=(0.0,), do="stop()"),))
