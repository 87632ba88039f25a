"""An option chain, as it is sent."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PrivateAttr, ValidationInfo, model_validator

from pricing.errors import refuse
from pricing.limits import MAX_CHAIN_ROWS
from pricing.market.dates import Dated, LastTime
from pricing.schema import AnyCase, Frozen, Number, Positive

_EMPTY_TEXTS = ("", "nan", "na", "n/a")
_SIDES = {"c": "call", "p": "put"}


def _none_if_empty(cell: Any) -> Any:
    """Return None for an empty cell. A data frame has NaN there, and writes it to CSV as one of `_EMPTY_TEXTS`."""
    is_empty = (
        cell.strip().lower() in _EMPTY_TEXTS if isinstance(cell, str) else isinstance(cell, float) and math.isnan(cell)
    )
    return None if is_empty else cell


def _read_side(cell: Any) -> Any:
    return _SIDES.get(cell, cell) if isinstance(cell, str) else cell


_Price = Annotated[Number | None, BeforeValidator(_none_if_empty)]


class ListedOption(Frozen):
    """One row of a chain. Prices are for one unit of the asset. An empty cell, or 0 or less, means no price."""

    expiry: LastTime
    """The option's expiry: years from now, or a date."""
    strike: Positive
    """The strike, in the asset's currency."""
    option: Annotated[Literal["call", "put"], BeforeValidator(_read_side), AnyCase]
    """The side. `C` and `P` are taken too."""
    bid: _Price = None
    """The best bid."""
    ask: _Price = None
    """The best offer."""
    price: _Price = None
    """A settlement price, in place of `bid` and `ask`."""

    @model_validator(mode="after")
    def _check_one_kind(self) -> Self:
        if (self.price or 0) > 0 and max(self.bid or 0, self.ask or 0) > 0:
            raise refuse("/price", "A row has a `bid` and an `ask`, or else a `price`. Drop one of the two.")
        return self


class Chain(Frozen):
    """Listed options, to which a local volatility is fitted. Rows that cannot be used are dropped and counted.

    Unless the asset has `forwards`, a `dividend_yield` or `dividends`, put-call parity gives its forwards.
    """

    type: Literal["chain"]
    """The kind of surface."""
    options: Annotated[tuple[ListedOption, ...], Field(min_length=1, max_length=MAX_CHAIN_ROWS)]
    """The rows of the chain, in any order."""
    exercise: Annotated[Literal["european", "american"], AnyCase] = "european"
    """The style of the options. The value of early exercise is taken out of American ones."""
    _dated: Dated = PrivateAttr()

    @model_validator(mode="after")
    def _keep_conventions(self, info: ValidationInfo) -> Self:
        self._dated = info.context or Dated()
        return self

    def name_of(self, expiry: float) -> str:
        """Return the expiry as text: its date, or else its years."""
        return self._dated.day_at(expiry).isoformat() if self._dated.is_day(expiry) else f"{expiry:.9g}"
