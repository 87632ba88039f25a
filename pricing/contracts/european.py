"""Pays max(±(U(expiry) - strike), 0)."""

from typing import Literal

from pricing.arrays import Cube, Vector
from pricing.contracts.base import Conditioning, StruckOption
from pricing.contracts.lognormal_sum import legs_of_average
from pricing.contracts.statement import Statement
from pricing.paths import Paths


class FinalValueOption(StruckOption):
    """An option on the underlying's last value alone, made of an asset leg and a cash leg."""

    def leg_sizes(self) -> tuple[float, float]:
        """Return the units of the underlying and of cash that are received in the money."""
        return self.sign, -self.sign * self.strike

    def held_to_expiry(self) -> Statement:
        """Return the statement of a plain call or put."""
        events = [("pay(max(sign * (spot - strike), 0))", [self.expiry])]
        return Statement(events, {"sign": self.sign, "strike": self.strike})

    def is_continuous(self) -> bool:
        return True

    def upside(self) -> float | None:
        return units if self.option == "call" and (units := self.leg_sizes()[0]) else None

    def has_parity(self) -> bool:
        return True

    def conditioning(self, assets: int) -> Conditioning | None:
        return None if self.written_on.linear_weights(assets) is None else "factor"

    def integrated_payoff(self, paths: Paths, loadings: Cube) -> Vector:
        weights = self.written_on.scales(paths.logs.shape[1])
        asset, chance = legs_of_average(
            paths, loadings, self.averaging(paths)[0], weights, self.strike, self.sign, self.is_continuous()
        )
        units, cash = self.leg_sizes()
        return (paths.discount * units) * asset + (paths.discount * cash) * chance


class European(FinalValueOption):
    """A call or a put, exercised at expiry."""

    type: Literal["european"]
    """The kind of contract."""

    def statement(self) -> Statement:
        return self.held_to_expiry()

    def matching_control(self) -> str | None:
        return "european"
