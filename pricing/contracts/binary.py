"""Pays cash, or the underlying, if ±(U(expiry) - strike) > 0."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import model_validator

from pricing.arrays import Vector
from pricing.contracts.european import FinalValueOption
from pricing.contracts.statement import Statement
from pricing.errors import refuse
from pricing.paths import Paths
from pricing.schema import AnyCase, Number

# Of the strike. It is for exp(ln S) ≠ S, which would decide a contract that expires at its strike.
_MARGIN = 1e-14


class Binary(FinalValueOption):
    """All or nothing. At the strike exactly it pays nothing."""

    type: Literal["binary"]
    """The kind of contract."""
    pays: Annotated[Literal["cash", "asset"], AnyCase] = "cash"
    """What is received in the money."""
    cash: Number = 1.0
    """The amount, in the underlying's currency, when it pays cash."""

    @model_validator(mode="after")
    def _check_cash(self) -> Self:
        if self.pays == "asset" and self.cash != 1:
            raise refuse("/cash", 'Has no meaning when `pays` is "asset". Drop it.')
        return self

    def leg_sizes(self) -> tuple[float, float]:
        return (0.0, self.cash) if self.pays == "cash" else (1.0, 0.0)

    def payoff(self, paths: Paths) -> Vector:
        final, (units, cash) = self.track(paths).final, self.leg_sizes()
        in_the_money = self.sign * (final - self.strike) > _MARGIN * abs(self.strike)
        return paths.discount * in_the_money * (units * final + cash)

    def statement(self) -> Statement:
        (units, cash), edge = self.leg_sizes(), self.sign * self.strike + _MARGIN * abs(self.strike)
        events = [("if sign * spot > edge:\n    pay(units * spot + cash)", [self.expiry])]
        return Statement(events, {"sign": self.sign, "edge": edge, "units": units, "cash": cash})

    def blur_order(self) -> int | None:
        return 4 if self.written_on.is_positive and self.strike > 0 else None

    def blurred_payoff(self, paths: Paths, widths: Vector) -> Vector:
        track, (units, cash) = self.track(paths), self.leg_sizes()
        [above] = track.above(track.coordinates_at(np.array([-1])), np.array([self.strike]), widths)
        return paths.discount * (above if self.option == "call" else 1 - above) * (units * track.final + cash)

    def size(self, scale: float) -> float:
        return abs(self.cash) if self.pays == "cash" else scale

    def is_continuous(self) -> bool:
        return False
