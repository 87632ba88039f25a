"""Drawing from a law by inverse transform: a low uniform gives a low value. A parameter may itself be a law."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import model_validator

from pricing.arrays import Vector
from pricing.errors import refuse
from pricing.schema import Frozen

Range = tuple[float, float]
_MOST_TABULATED = 1_000_000


class Law(Frozen):
    ranges: ClassVar[dict[str, Range]] = {}
    """The parameters, in the order in which random ones are drawn, and where each must lie."""
    may_be_zero: ClassVar[tuple[str, ...]] = ()
    counts: ClassVar[bool] = False

    def law(self, *parameters: Any) -> tuple[Any, dict[str, Any]]:
        """Return SciPy's distribution and its arguments."""
        raise NotImplementedError

    @model_validator(mode="after")
    def _check_ranges(self) -> Self:
        for (name, (low, high)), value in zip(self.ranges.items(), self.parameters, strict=True):
            least, most = support(value)
            at_edge = isinstance(value, float) and value == low == 0 and name not in self.may_be_zero
            if least < low or most > high or at_edge:
                lowest = f"at least {low:g}" if name in self.may_be_zero else f"above {low:g}"
                allowed = lowest + f" and at most {high:g}" * math.isfinite(high)
                raise refuse(
                    f"/{name}", f"Must always be {allowed}, but it can be {least if least <= low else most:g}."
                )
        return self

    @property
    def parameters(self) -> list["float | Law"]:
        return [getattr(self, name) for name in self.ranges]

    @property
    def uniforms(self) -> int:
        """How many uniforms one draw takes, counting those of its random parameters."""
        return 1 + sum(value.uniforms for value in self.parameters if isinstance(value, Law))

    @property
    def is_whole(self) -> bool:
        return self.counts

    def support(self) -> Range:
        return 0.0, math.inf

    def plain_mean(self) -> float | None:
        """Return the mean of a law of counts whose parameters are numbers, and None for any other law."""
        if not self.counts or self.uniforms > 1:
            return None
        law, arguments = self.law(*self.parameters)
        return float(law.mean(**arguments))

    def tail_index(self) -> float:
        """Return the order from which the law's moments may be infinite."""
        return min((value.tail_index() for value in self.parameters if isinstance(value, Law)), default=math.inf)

    @cached_property
    def _count_table(self) -> tuple[float, Vector] | None:
        """The first count and the distribution function from there, for a law of counts with plain parameters.

        SciPy inverts such a law one value at a time, which this table avoids. Other laws, and very wide ones, have
        None.
        """
        if not self.counts or self.uniforms > 1:
            return None
        law, arguments = self.law(*self.parameters)
        first, last = max(law.ppf(1e-17, **arguments), 0), law.isf(1e-15, **arguments)
        return (first, law.cdf(np.arange(first, last), **arguments)) if last - first < _MOST_TABULATED else None

    def draw(self, uniforms: Iterator[Vector]) -> Vector:
        parameters = [value.draw(uniforms) if isinstance(value, Law) else value for value in self.parameters]
        if self._count_table is not None:
            return self._count_table[0] + np.searchsorted(self._count_table[1], next(uniforms))
        law, arguments = self.law(*parameters)
        if "scale" in arguments:  # SciPy refuses a scale of 0, which here is just a constant
            arguments["scale"] = np.where(arguments["scale"] == 0, 1e-300, arguments["scale"])
        return np.asarray(law.ppf(next(uniforms), **arguments), float)


def support(value: float | Law) -> Range:
    return value.support() if isinstance(value, Law) else (value, value)


def is_whole(value: float | Law) -> bool:
    return value.is_whole if isinstance(value, Law) else value == int(value)
