"""Paths that the caller simulated."""

from collections.abc import Iterator
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from pricing.arrays import Vector
from pricing.errors import Notice, refuse
from pricing.market import curves
from pricing.market.carry import Carry
from pricing.market.curves import Curve, RateCurve
from pricing.market.dates import Times
from pricing.models.base import ONE
from pricing.paths import Paths, Spots
from pricing.schema import Frozen, NonNegative, Positive, require_increasing, require_length


class GivenPaths(Frozen):
    """The caller's own risk-neutral paths. Early exercise is fitted and priced on them."""

    type: Literal["given_paths"]
    """The kind of model."""
    spot: Positive
    """Today's price."""
    rate: RateCurve
    """The risk-free rate: continuously compounded, a year, as a decimal; or a curve of zero rates."""
    times: Annotated[Times, Field(min_length=1)]
    """Increasing years from now, or dates. They must include every date of the contract."""
    values: Annotated[tuple[tuple[NonNegative, ...], ...], Field(min_length=2)]
    """Spots [path][time]."""

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        require_increasing(self.times, "/times")
        if self.times[0] < 0:
            raise refuse("/times/0", "Is before today. Drop this time and its values.")
        for index, row in enumerate(self.values):
            require_length(row, len(self.times), f"/values/{index}", "time")
            if self.times[0] == 0 and row[0] != self.spot:
                raise refuse(f"/values/{index}/0", "At time 0 a path must equal `spot`.")
        return self

    @property
    def event_times(self) -> tuple[float, ...]:
        """The times that stand in for `Model.event_times`. A contract's dates must be among them."""
        return self.times

    def notices(self, horizon: float) -> Iterator[Notice]:
        return curves.rate_notices([self.rate])

    def paths(self, horizon: float, funding_spread: Curve) -> Paths:
        times = np.array(self.times)
        kept = (times > 0) & (times <= horizon)
        marks = np.array([0.0, *times[kept]])
        spots = np.vstack([np.full(len(self.values), self.spot), np.array(self.values).T[kept]])[:, None]
        made, variances = Spots(spots, are_logs=False), np.zeros((marks.size - 1, 1, 1))
        log_discounts = self.log_discount(marks) - curves.integral(funding_spread, marks)
        return Paths(marks, made, variances, marks[:, None], log_discounts[:, None], ONE, self.log_discount)

    @property
    def carry(self) -> Carry:
        knots = [0.0, *(knot for knot in curves.knots(self.rate) if knot > 0)]
        times = np.array([*knots, knots[-1] + 1])
        return Carry(tuple(times.tolist()), tuple(self.log_discount(times).tolist()), None)

    def log_discount(self, times: Vector) -> Vector:
        return -curves.integral(self.rate, times)
