"""A request to fit a model to quotes, and its answer."""

from typing import Annotated, Any, Literal, Self

from pricing.errors import Notice
from pricing.market.curves import RateCurve
from pricing.market.dates import Dated
from pricing.market.quotes import Quotes
from pricing.models.base import Asset
from pricing.models.heston import Heston
from pricing.models.local_vol import LocalVol
from pricing.result import Reply
from pricing.schema import AnyCase, ByType, validate


class CalibrationRequest(Dated, Asset):
    """One asset's market and its quotes."""

    type: Annotated[Literal["local_vol", "heston"], AnyCase]
    """The kind of model to fit."""
    rate: RateCurve
    """The risk-free rate: continuously compounded, a year, as a decimal; or a curve."""
    quotes: Quotes
    """What it is fitted to."""

    @classmethod
    def read(cls, body: Any) -> Self:
        return validate(cls, body, Dated.of(body))

    def market_fields(self) -> dict[str, Any]:
        """Those that the fitted model takes over."""
        return {name: getattr(self, name) for name in ("rate", *Asset.__pydantic_fields__)}


class CalibrationResult(Reply):
    """A fitted model. Errors are decimals: 0.0001 is one basis point of volatility."""

    model: Annotated[LocalVol | Heston, ByType]
    """To be sent back as it is. Its times are years from the valuation date."""
    errors: list[list[float | None]]
    """[time][strike]: the model's Black volatility less the quote. Null where there is no quote."""
    rms_error: float
    """Over all quotes."""
    max_error: float
    """The largest in size."""
    central_rms_error: float | None = None
    """Over the quotes within two deviations of the forward."""
    warnings: list[Notice]
    """As for a price."""
