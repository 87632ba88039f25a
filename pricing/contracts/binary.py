"""Pays cash, or the underlying, if ±(U(expiry) - strike) > 0."""

from typing import Annotated, Literal, Self

from pydantic import model_validator

from pricing.contracts.european import FinalValueOption
from pricing.contracts.statement import Statement
from pricing.errors import refuse
from pricing.schema import AnyCase, Number

# The spot must pass the strike by this share of the strike. Otherwise the rounding in exp(ln S) would decide a
# contract that expires at its strike.
_MARGIN = 1e-14


class Binary(FinalValueOption):
    """All or nothing. At the strike exactly it pays nothing."""

    type: Literal["binary"]
    """The kind of contract."""
    pays: Annotated[Literal["cash", "asset"], AnyCase] = "cash"
    """What is received in the money."""
    cash: Number = 1.0
    """The amount paid when `pays` is `cash`, in the underlying's currency."""

    @model_validator(mode="after")
    def _check_cash(self) -> Self:
        if self.pays == "asset" and self.cash != 1:
            raise refuse("/cash", 'Has no meaning when `pays` is "asset". Drop it.')
        return self

    def leg_sizes(self) -> tuple[float, float]:
        return (0.0, self.cash) if self.pays == "cash" else (1.0, 0.0)

    def statement(self) -> Statement:
        (units, cash), edge = self.leg_sizes(), self.strike + self.sign * _MARGIN * abs(self.strike)
        text = f"if spot {'>' if self.option == 'call' else '<'} edge:\n    pay(units * spot + cash)"
        return Statement([(text, [self.expiry])], {"edge": edge, "units": units, "cash": cash})

    def blur_order(self) -> int | None:
        return 4 if self.written_on.is_positive and self.strike > 0 else None

    def size(self, scale: float) -> float:
        return abs(self.cash) if self.pays == "cash" else scale

    def is_continuous(self) -> bool:
        return False
