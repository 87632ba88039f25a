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
    """Each that is given replaces the scenario's general one, for one asset."""

    spot_shift: SpotShift | None = None
    """Relative: -0.1 is a fall of 10%."""
    volatility_shift: SentVolatilityShift | None = None
    """Absolute: 0.01 is one point. It may differ by expiry and moneyness."""


class Scenario(Frozen):
    """A move of every model."""

    id: Id | None = None
    """Sent back with its result. Its place in the list by default."""
    spot_shift: SpotShift = 0.0
    """Relative: -0.1 is a fall of 10%."""
    volatility_shift: SentVolatilityShift = 0.0
    """Absolute, as for vega: 0.01 is one point. It may differ by expiry and moneyness. The floor is 0."""
    rate_shift: AbsoluteShift = 0.0
    """Absolute and parallel: 0.0001 is one basis point."""
    dividend_shift: Annotated[float, Field(ge=-1, le=100), Numeric] = 0.0
    """Relative, of dividends and yields alike: -0.5 halves them."""
    correlation_shift: Annotated[float, Field(ge=-2, le=2), Numeric] = 0.0
    """Added to that of every pair of assets. They stay within ±1, and a matrix that is no longer valid is repaired."""
    days: Annotated[int, Field(ge=0, le=MAX_DAYS), Numeric] = 0
    """Calendar days that pass after the other moves, with spots and quotes held. What is paid in them is profit."""
    sticky: Annotated[Sticky, AnyCase] | None = None
    """What the move of a spot holds still. The request's by default."""
    shifts: Annotated[dict[Name, AssetShifts], Field(max_length=MAX_MARKET_ASSETS)] = {}  # noqa: RUF012
    """By the assets' names."""
