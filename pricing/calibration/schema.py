"""A request to fit a model to quotes, and its answer."""

from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Tag, model_validator

from pricing.errors import Notice, refuse
from pricing.market.chain.schema import Chain
from pricing.market.curves import RateCurve
from pricing.market.dates import Dated
from pricing.market.quotes import Quotes
from pricing.models.base import Asset
from pricing.models.heston import Heston
from pricing.models.local_vol import LocalVol
from pricing.models.stochastic_local_vol import LeveredVariance, StochasticLocalVol
from pricing.result import FitSizes, LeverageFit, Reply
from pricing.schema import AnyCase, AnyCaseTag, ByType, validate

MARKET_FIELDS = ("rate", *Asset.__pydantic_fields__)
"""The fields of the request that a fitted model takes over."""


def _kind_of_quotes(quotes: Any) -> str:
    is_chain = isinstance(quotes, dict) and ("options" in quotes or str(quotes.get("type")).lower() == "chain")
    return "<chain>" if is_chain else "<grid>"


class CalibrationRequest(Dated, LeveredVariance, Asset):
    """One asset's market and its quotes."""

    type: Annotated[Literal["local_vol", "heston", "stochastic_local_vol"], AnyCase]
    """The kind of model to fit."""
    rate: RateCurve
    """The risk-free rate: continuously compounded, a year, as a decimal; or a curve."""
    quotes: Annotated[
        Annotated[Quotes, Tag("<grid>")] | Annotated[Chain, AnyCaseTag, Tag("<chain>")], Discriminator(_kind_of_quotes)
    ]
    """What the model is fitted to: Black volatilities, or a chain."""

    @model_validator(mode="after")
    def _check_variance_is_used(self) -> Self:
        sent = sorted(self.model_fields_set.intersection(LeveredVariance.__pydantic_fields__))
        if sent and self.type != "stochastic_local_vol":
            raise refuse(f"/{sent[0]}", "Applies only to the type stochastic_local_vol. Drop it.")
        return self

    @classmethod
    def read(cls, body: Any) -> Self:
        return validate(cls, body, Dated.of(body))


class ChainQuotes(Reply):
    """The Black volatilities that came of a chain. Each list but `times` is [time][strike]."""

    times: list[float]
    """The expiries, in years from now."""
    strikes: list[list[float]]
    """The strikes that are fitted."""
    rows: list[list[int]]
    """Each quote's index among the `options` that were sent."""
    values: list[list[float]]
    """The volatility at the middle of the spread, without any early exercise."""
    bids: list[list[float]]
    """The volatility at the bid, or half a tick below a settlement price."""
    asks: list[list[float]]
    """The volatility at the ask, or half a tick above a settlement price."""


class CalibrationResult(FitSizes):
    """A fitted model. Errors are decimals: 0.0001 is one basis point of volatility."""

    model: Annotated[LocalVol | Heston | StochasticLocalVol, ByType]
    """The fitted model, which can be sent back as it is. Its times are years from the valuation date."""
    errors: list[list[float | None]]
    """[time][strike]: the model's Black volatility less the quote. Null where there is no quote."""
    quotes: ChainQuotes | None = None
    """The volatilities that `errors` are set against, if the request had a chain."""
    leverage_fit: LeverageFit | None = None
    """How well the leverage of a `stochastic_local_vol` fits, up to the last expiry. `errors` are for its surface."""
    warnings: list[Notice]
    """Warnings about the quotes and the fit, in the same form as a price's."""
