"""A move of the market, as it is sent."""

from typing import Annotated

from pydantic import Discriminator, Field, StrictInt, Tag

from pricing.limits import MAX_DAYS, MAX_MARKET_ASSETS
from pricing.market.volatility_shift import AbsoluteShift, SentVolatilityShift
from pricing.models.base import Name
from pricing.models.shift import Sticky
from pricing.schema import AnyCase, Frozen, Numeric

Id = Annotated[
    Annotated[str, Field(max_length=200), Tag("<text>")]
    | Annotated[StrictInt, Field(ge=-(2**63), le=2**63), Tag("<whole>")],
    Discriminator(lambda value: "<whole>" if isinstance(value, int) else "<text>"),
]
SpotShift = Annotated[float, Field(gt=-1, le=100), Numeric]


class AssetShifts(Frozen):
    """The shifts of one asset. Each shift that is given replaces the scenario's general one."""

    spot_shift: SpotShift | None = None
    """The relative move of the spot: -0.1 is a fall of 10%."""
    volatility_shift: SentVolatilityShift | None = None
    """The absolute move of the volatility: 0.01 is one point. It may differ by expiry and moneyness."""


class Scenario(Frozen):
    """A move of every model."""

    id: Id | None = None
    """An id that is sent back with the scenario's result. By default it is the scenario's place in the list."""
    spot_shift: SpotShift = 0.0
    """The relative move of the spots: -0.1 is a fall of 10%."""
    volatility_shift: SentVolatilityShift = 0.0
    """The absolute move of the volatilities, as for vega: 0.01 is one point.

    It may differ by expiry and moneyness. No volatility goes below 0.
    """
    rate_shift: AbsoluteShift = 0.0
    """The absolute, parallel move of the rates: 0.0001 is one basis point."""
    dividend_shift: Annotated[float, Field(ge=-1, le=100), Numeric] = 0.0
    """The relative move of dividends and yields alike: -0.5 halves them."""
    correlation_shift: Annotated[float, Field(ge=-2, le=2), Numeric] = 0.0
    """This is added to the correlation of every pair of assets.

    Correlations stay within ±1, and a matrix that is no longer valid is repaired.
    """
    days: Annotated[int, Field(ge=0, le=MAX_DAYS), Numeric] = 0
    """Calendar days that pass after the other moves, with spots and quotes held. What is paid in them is profit."""
    sticky: Annotated[Sticky, AnyCase] | None = None
    """What the move of a spot holds still. By default it is the request's `sticky`."""
    shifts: Annotated[dict[Name, AssetShifts], Field(max_length=MAX_MARKET_ASSETS)] = {}  # noqa: RUF012
    """Shifts for single assets, by the assets' names."""
