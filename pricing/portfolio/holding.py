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
    """All the trades that make the same request, with their quantities summed.

    The request's model has only their assets.
    """

    index: int
    request: PriceRequest
    asset_map: AssetMap
    quantity: float
    alone_because: str | None = None
    later: Contract | None = None
    """In a P&L explain: the contract today, or None if it has expired. The `request` is then the earlier day's."""


@dataclass(frozen=True, eq=False)
class BookRisk:
    """What is asked of every trade besides its price."""

    moves: Revaluations
    inputs: tuple[Input, ...]
    """The numbers that get sensitivities: those of the top market, and those in any trade's terms."""
    trades: int
    """The number of trades in the book."""
    lists_cash_flows: bool = True

    @cached_property
    def _contract_inputs(self) -> list[Input]:
        return [number for number in self.inputs if number.is_of_contract]

    def terms_of(self, holding: Holding) -> list[Input]:
        """Return the inputs that are among the terms of this holding's contract."""
        request = holding.request
        can_move = isinstance(request.model, Model)
        return [number for number in self._contract_inputs if can_move and has_term(request.contract, number.place)]

    def leaves_out(self, holding: Holding) -> bool:
        """Whether the holding has a model of its own, and so can add nothing to some sensitivity that is asked for."""
        has_market_inputs = len(self._contract_inputs) < len(self.inputs)
        return bool(self.inputs and holding.asset_map.market) and (
            has_market_inputs or not isinstance(holding.request.model, Model)
        )
