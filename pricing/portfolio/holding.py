"""What travels to a worker with a book's trades."""

from dataclasses import dataclass

from pricing.models.inputs import Input
from pricing.portfolio.market import Seat
from pricing.portfolio.scenarios import Moves
from pricing.request import PriceRequest


@dataclass(frozen=True)
class Holding:
    """All trades that make the same request. Its model has only their assets."""

    index: int
    request: PriceRequest
    seat: Seat
    quantity: float


@dataclass(frozen=True, eq=False)
class Asked:
    """Of every trade, besides its price."""

    moves: Moves
    inputs: tuple[Input, ...]
    """Of the top market."""
    trades: int
    """How many the book has."""
