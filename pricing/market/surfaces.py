"""The ways to give a local volatility."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from pricing.errors import refuse
from pricing.market.dates import Time
from pricing.schema import (
    AnyCaseTag,
    ByType,
    Frozen,
    NonNegative,
    Numeric,
    Positive,
    Volatility,
    require_increasing,
    require_length,
)

Levels = Annotated[tuple[Positive, ...], Field(min_length=1, max_length=1_000)]


class Cev(Frozen):
    """Constant elasticity of variance: σ(S) = sigma × S^(beta - 1), absorbed at 0."""

    type: Literal["cev"]
    """The kind of surface."""
    sigma: NonNegative
    """The local volatility at a spot of 1, a year."""
    beta: Annotated[float, Field(ge=-5, le=1), Numeric]
    """The elasticity; 1 is Black-Scholes. Above 1 the spot is no martingale, so that is refused."""

    def shifted(self, amount: float, spot: float) -> Self:
        return self.model_copy(update={"sigma": max(self.sigma + amount * spot ** (1 - self.beta), 0.0)})


class _Table(Frozen):
    times: Annotated[tuple[Time, ...], Field(min_length=1, max_length=1_000)]
    """Increasing years from now, or dates."""
    values: tuple[tuple[Volatility, ...], ...]
    """Volatilities [time][level]: a year, as decimals."""

    def _check(self, levels: tuple[float, ...], name: str) -> Self:
        require_increasing(self.times, "/times")
        require_increasing(levels, f"/{name}s")
        require_length(self.values, len(self.times), "/values", "time")
        for index, row in enumerate(self.values):
            require_length(row, len(levels), f"/values/{index}", name)
        return self

    def shifted(self, amount: float, spot: float) -> Self:
        moved = np.maximum(np.array(self.values) + amount, 0.0)
        return self.model_copy(update={"values": tuple(map(tuple, moved.tolist()))})


class LocalGrid(_Table):
    """Local volatilities, linear in time and spot between the points and flat beyond."""

    type: Literal["grid"]
    """The kind of surface."""
    spots: Levels
    """Increasing levels of the spot."""

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        return self._check(self.spots, "spot")


class ImpliedGrid(_Table):
    """Quoted Black-Scholes volatilities, made local by Dupire's formula."""

    type: Literal["implied"]
    """The kind of surface."""
    strikes: Levels
    """Increasing strikes."""

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        if self.times[0] <= 0:
            raise refuse("/times/0", "A quote must expire after today. Drop this row.")
        return self._check(self.strikes, "strike")


Surface = Annotated[Cev | LocalGrid | ImpliedGrid, ByType, AnyCaseTag]
