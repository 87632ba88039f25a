"""Built-in contracts as scripts, for what only a script can hold, such as a close taken today or an early end."""

from collections.abc import Iterator
from typing import Any

from pricing.contracts.base import Contract, Market
from pricing.contracts.script.contract import BoundScript, Script
from pricing.contracts.script.terms import Event, History
from pricing.contracts.statement import Statement
from pricing.contracts.underlying import Basket
from pricing.errors import Notice, refuse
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
    """Return the contract as a script whose history is today's `closes`.

    The contract is returned unchanged unless it has a statement that reads today's spots, and one of the closes is
    known.
    """
    if all(close is None for close in closes) or 0 not in contract.needs().dates:
        return contract
    if (statement := contract.statement_at_expiry() if contract.expiry == 0 else contract.statement()) is None:
        return contract
    return _as_script(contract, statement, market, History.model_construct(times=(0.0,), values=(closes,)))


def _as_script(contract: Contract, statement: Statement, market: Market, history: History | None) -> _StatedScript:
    source = statement.source(contract.underlying, len(market.spots))
    return _StatedScript.model_construct(
        type="script",
        expiry=contract.expiry,
        underlying=contract.underlying,
        funding_spread=contract.funding_spread,
        events=tuple(Event.model_construct(dates=event.times, do=event.text) for event in source.events if event.times),
        parameters=source.parameters,
        state=source.state,
        history=history,
        market=market,
        built_in=contract,
    )


def beside_unseen_assets(contract: Contract, market: Market, count: int) -> Contract:
    """Return the contract for a model that has `count` more assets after those of the `market`."""
    if not count:
        return contract
    if isinstance(contract, BoundScript):
        return contract.with_fields(unseen_assets=count)
    if (weights := contract.written_on.linear_weights(len(market.spots))) is not None:
        basket = Basket.model_construct(type="basket", weights=(*weights.tolist(), *[0.0] * count))
        return contract.with_fields(underlying=basket)
    # The best or the worst of only some assets is no underlying, but a script can read it.
    as_program = contract.on_shared_paths(len(market.spots))
    if as_program is None or contract.has_early_exercise() or (statement := as_program.statement()) is None:
        fault = "The best or the worst of quantos that name their `fx` needs a script for this kind of contract."
        raise refuse("/contract/underlying", f"{fault} Write it as one, with min(spots) or max(spots).")
    return _as_script(contract, statement, market, None).with_fields(unseen_assets=count)


def ended_script() -> Script:
    return Script.model_construct(type="script", expiry=0.0, events=(Event.model_construct(dates=(0.0,), do="stop()"),))
