"""What travels to a worker with a book's trades."""

from dataclasses import dataclass

from pricing.contracts.base import Contract
from pricing.models.inputs import Input
from pricing.portfolio.market import Seat
from pricing.portfolio.revaluations import Revaluations
from pricing.request import PriceRequest


@dataclass(frozen=True)
class Holding:
    """All trades that make the same request. Its model has only their assets."""

    index: int
    request: PriceRequest
    seat: Seat
    quantity: float
    alone_because: str | None = None
    later: Contract | None = None
    """In a P&L explain the `request` is the earlier day's, and this is the contract today, unless it has expired."""


@dataclass(frozen=True, eq=False)
class Asked:
    """Of every trade, besides its price."""

    moves: Revaluations
    inputs: tuple[Input, ...]
    """Of the top market."""
    trades: int
    """How many the book has."""
    lists_cash_flows: bool = True
