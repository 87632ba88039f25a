"""What travels to a worker with a book's trades."""

from dataclasses import dataclass
from functools import cached_property

from pricing.contracts.base import Contract
from pricing.models.base import Model
from pricing.models.inputs import Input
from pricing.portfolio.market import AssetMap
from pricing.portfolio.revaluations import Revaluations
from pricing.request import PriceRequest
from pricing.valuation.terms import has_term


@dataclass(frozen=True)
class Holding:
    """All trades that make the same request. Its model has only their assets."""

    index: int
    request: PriceRequest
    asset_map: AssetMap
    quantity: float
    alone_because: str | None = None
    later: Contract | None = None
    """In a P&L explain the `request` is the earlier day's, and this is the contract today, unless it has expired."""


@dataclass(frozen=True, eq=False)
class RiskRequest:
    """Of every trade, besides its price."""

    moves: Revaluations
    inputs: tuple[Input, ...]
    """Of the top market, and of any trade's own terms."""
    trades: int
    """How many the book has."""
    lists_cash_flows: bool = True

    @cached_property
    def _of_contracts(self) -> list[Input]:
        return [number for number in self.inputs if number.is_of_contract]

    def terms_of(self, holding: Holding) -> list[Input]:
        """The inputs that are among its own terms."""
        request = holding.request
        can_move = isinstance(request.model, Model)
        return [number for number in self._of_contracts if can_move and has_term(request.contract, number.place)]

    def leaves_out(self, holding: Holding) -> bool:
        """Whether a sensitivity is asked for to which its model, being its own, lets it add nothing."""
        has_market_inputs = len(self._of_contracts) < len(self.inputs)
        return bool(self.inputs and holding.asset_map.market) and (
            has_market_inputs or not isinstance(holding.request.model, Model)
        )
