"""Pays max(±(V - strike), 0), where V is the value at expiry of an inner European option."""

from collections.abc import Sequence
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import model_validator

from pricing.arrays import Vector
from pricing.contracts.base import Contract, StruckOption
from pricing.contracts.european import European
from pricing.contracts.underlying import Basket, Extreme
from pricing.errors import refuse
from pricing.market.timeline import AnySchedule
from pricing.paths import Paths
from pricing.schema import AnyCaseTag


class Compound(StruckOption):
    """An option to buy or sell an option."""

    type: Literal["compound"]
    """The kind of contract."""
    inner: Annotated[European, AnyCaseTag]
    """The option that is bought or sold at `expiry` for `strike`. Its own expiry counts from today."""

    @model_validator(mode="after")
    def _check_inner(self) -> Self:
        if self.inner.expiry < self.expiry:
            raise refuse("/inner/expiry", "Is before the compound option's own expiry. Both count from today.")
        if self.inner.funding_spread is not None:
            raise refuse(
                "/inner/funding_spread", "The compound option's own spread discounts this one too. Move it there."
            )
        if self.underlying and self.inner.underlying and self.underlying != self.inner.underlying:
            raise refuse("/underlying", "Differs from the inner option's. Give it once.")
        return self

    def schedules(self) -> list[AnySchedule]:
        return [(self.inner.expiry,)]

    def with_schedules(self, schedules: Sequence[AnySchedule]) -> Self:
        [[expiry]] = schedules
        return self.with_fields(inner=self.inner.with_fields(expiry=expiry))

    @property
    def written_on(self) -> Basket | Extreme:
        return self.underlying or self.inner.written_on

    def inner_contract(self) -> Contract:
        return self.inner.model_copy(update={"underlying": self.underlying or self.inner.underlying})

    def payoff(self, paths: Paths) -> Vector:
        assert paths.inner_values is not None
        at_expiry, at_inner_expiry = self.log_funding(np.array([self.expiry, self.inner.expiry]))
        funded = paths.inner_values * np.exp(at_inner_expiry - at_expiry)
        return paths.discount * self.intrinsic(funded, self.strike).mean(axis=0)

    def is_settled(self, level: float) -> bool:
        return self.inner.expiry == 0

    def is_continuous(self) -> bool:
        return True

    def upside(self) -> float | None:
        return 1.0 if self.option == self.inner.option == "call" else None

    def nearest_option(self) -> tuple[float, float | None]:
        return self.sign * self.inner.sign, self.inner.strike
