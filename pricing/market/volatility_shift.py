"""A move of volatilities that depends on their expiry, and perhaps on their strike."""

import math
from functools import cached_property
from typing import Annotated, Self

import numpy as np
from pydantic import Discriminator, Field, Tag, model_validator

from pricing.arrays import Matrix, Vector
from pricing.errors import refuse
from pricing.market import curves
from pricing.market.curves import ImpliedVolatilities
from pricing.market.dates import Tenor
from pricing.schema import Frozen, Numeric, Positive, by_shape, nesting_of, require_increasing, require_length

AbsoluteShift = Annotated[float, Field(ge=-10, le=10), Numeric]
_MOST_POINTS = 200
# A curve is linear in total variance, and a shift in volatility. Points that lie this factor apart in time keep the two
# within about a ten-thousandth of the shift. The points begin a day from now.
_POINT_RATIO, _FIRST_POINT = 1.02, 1 / 365


class ShapedShift(Frozen):
    """Absolute moves of volatility, linear between their points and flat beyond."""

    times: Annotated[tuple[Tenor, ...], Field(min_length=1, max_length=_MOST_POINTS)]
    """Increasing expiries: years from today, or dates."""
    moneyness: Annotated[tuple[Positive, ...], Field(min_length=1, max_length=_MOST_POINTS)] | None = None
    """Increasing strikes over today's spot: 0.9 is 10% below it."""
    values: Annotated[
        Annotated[tuple[AbsoluteShift, ...], Tag("<list>")]
        | Annotated[tuple[tuple[AbsoluteShift, ...], ...], Tag("<nested>")],
        Discriminator(nesting_of),
    ]
    """The shifts [time], or with `moneyness` [time][moneyness]. 0.01 is one point of volatility."""

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        require_increasing(self.times, "/times")
        if self.times[0] < 0:
            raise refuse("/times/0", "Is before today. Drop this point.")
        require_length(self.values, len(self.times), "/values", "time")
        require_increasing(self.moneyness or (), "/moneyness")
        for place, row in enumerate(self.values):
            if isinstance(row, tuple) != bool(self.moneyness):
                mend = "Give a list with a shift for each moneyness." if self.moneyness else "Add `moneyness`."
                raise refuse(f"/values/{place}", f"Lists of shifts and `moneyness` go together. {mend}")
            if isinstance(row, tuple):
                require_length(row, len(self.moneyness or ()), f"/values/{place}", "moneyness")
        return self

    @cached_property
    def table(self) -> Matrix:
        """[time, moneyness]: the shifts."""
        return np.array(self.values, float).reshape(len(self.times), -1)

    def __bool__(self) -> bool:
        return bool(self.table.any())


VolatilityShift = float | ShapedShift
SentVolatilityShift = Annotated[
    Annotated[AbsoluteShift, Tag("<scalar>")] | Annotated[ShapedShift, Tag("<object>")],
    by_shape('a number, {"times", "values"} or {"times", "moneyness", "values"}'),
]


def shift_at(shift: VolatilityShift, time: float, moneyness: Vector) -> Vector:
    if not isinstance(shift, ShapedShift):
        return np.full(moneyness.size, shift)
    at_time = curves.interpolation(np.array(time), np.array(shift.times)) @ shift.table
    return np.asarray(np.interp(moneyness, shift.moneyness or (1.0,), at_time))


def at_the_money(shift: VolatilityShift, time: float = 0.0) -> float:
    return float(shift_at(shift, time, np.ones(1))[0]) if isinstance(shift, ShapedShift) else shift


def shifts_in(shift: VolatilityShift) -> list[float]:
    """Return all the moves that a shift lists, or the one number of a flat shift."""
    return list(shift.table.ravel().tolist()) if isinstance(shift, ShapedShift) else [shift]


def shifted_curve(curve: float | ImpliedVolatilities, shift: VolatilityShift) -> curves.Curve:
    """Return a volatility curve moved by the shift at the money, since it has no smile, and floored at 0."""
    if not isinstance(shift, ShapedShift) or np.ptp([at_the_money(shift, time) for time in shift.times]) == 0:
        return curves.shifted(curve, at_the_money(shift), floor=0.0)
    first, last = (max(time, _FIRST_POINT) for time in (shift.times[0], shift.times[-1]))
    between = np.geomspace(first, last, 1 + math.ceil(math.log(last / first, _POINT_RATIO)))[1:-1]
    curve_times = curve.times if isinstance(curve, ImpliedVolatilities) else ()
    # The last period's forward variance goes on for ever, so it must lie where the shift is flat.
    times = np.unique([first, *between, *shift.times, *curve_times, 2 * max((last, *curve_times))])
    times = times[times > 0]
    volatilities = np.sqrt(curves.integral(curve, times, power=2) / times)
    volatilities = np.maximum(volatilities + [at_the_money(shift, time) for time in times.tolist()], 0.0)
    return ImpliedVolatilities.model_construct(times=tuple(times.tolist()), values=tuple(volatilities.tolist()))
