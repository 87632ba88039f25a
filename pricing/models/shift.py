"""A move of the market, for a Greek, a sensitivity or a scenario."""

from dataclasses import dataclass, replace
from typing import Literal

from pricing.market.volatility_shift import VolatilityShift
from pricing.models.inputs import CONTRACT, MATRICES, Place

Sticky = Literal["strike", "moneyness", "local_vol"]


@dataclass(frozen=True)
class Shift:
    """A move of the market. A field that is a tuple has an entry for each asset."""

    spot: float | tuple[float, ...] = 0.0
    """The relative move of the spot."""
    volatility: VolatilityShift | tuple[VolatilityShift, ...] = 0.0
    rate: float = 0.0
    elapsed: float = 0.0
    """Years that pass with the forward rates and variances held. They end before the next date, and move no model."""
    place: Place = ()
    amount: float = 0.0
    """What is added to the one input at `place`, for a sensitivity. Nothing else moves then."""
    dividend: float | tuple[float, ...] = 0.0
    """The relative move of dividends, amounts and yields alike."""
    roll: float = 0.0
    """Years by which the valuation date moves on, with each zero rate and quoted volatility held at its own date."""
    sticky: Sticky = "strike"
    """What a local volatility holds still as its spot moves."""

    def __bool__(self) -> bool:
        """Whether the shift moves anything."""
        by_asset = (
            value if isinstance(value, tuple) else (value,) for value in (self.spot, self.volatility, self.dividend)
        )
        return any(map(any, by_asset)) or any((self.rate, self.elapsed, self.place, self.roll))

    @property
    def moves_only_spots(self) -> bool:
        return not replace(self, spot=0.0)

    @property
    def moves_assets(self) -> bool:
        return self.place[:1] not in [(name,) for name in (*MATRICES, CONTRACT)]

    @property
    def moves_rate_model(self) -> bool:
        return self.place[:1] == ("rate_model",)

    @property
    def moves_contract(self) -> bool:
        return self.place[:1] == (CONTRACT,)

    def of_asset(self, asset: int) -> tuple[float, VolatilityShift, float]:
        """The moves of one asset's spot, volatility and dividends."""
        spot = self.spot[asset] if isinstance(self.spot, tuple) else self.spot
        volatility = self.volatility[asset] if isinstance(self.volatility, tuple) else self.volatility
        return spot, volatility, self.dividend[asset] if isinstance(self.dividend, tuple) else self.dividend

    def on_asset(self, asset: int) -> "Shift":
        """The shift of one asset of a basket, when that asset is taken as a model by itself."""
        if self.moves_contract:
            return Shift()
        if self.place[:1] == ("assets",):
            return replace(self, place=self.place[2:]) if self.place[1] == asset else Shift()
        spot, volatility, dividend = self.of_asset(asset)
        moved = replace(self, spot=spot, volatility=volatility, dividend=dividend, elapsed=0.0)
        return moved or Shift()
