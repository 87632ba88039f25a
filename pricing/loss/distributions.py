"""The laws that a loss can be built from."""

import math
from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, Tag, WithJsonSchema, model_validator

from pricing.arrays import Vector
from pricing.errors import refuse
from pricing.loss.law import Law, Range, is_whole, support
from pricing.schema import AnyCaseTag, ByType, Number, Probability, by_shape, require_length

# Spelling out every law inside every parameter makes a schema so recursive that generators never finish with it.
_ANY_LAW = {
    "type": "object",
    "description": "A distribution, written as for `severity`.",
    "properties": {"type": {"type": "string"}},
    "required": ["type"],
    "additionalProperties": True,
}
Parameter = Annotated[
    Annotated[Number, Tag("<scalar>")] | Annotated["Distribution", Tag("<object>")],
    by_shape("a number or a distribution"),
    WithJsonSchema({"anyOf": [{"type": "number"}, _ANY_LAW]}),
]
_ANY, _POSITIVE, _CHANCE = (-math.inf, math.inf), (0.0, math.inf), (0.0, 1.0)


def _stats() -> Any:
    from scipy import stats  # slow to import, and only losses need it

    return stats


class Exponential(Law):
    """The exponential law."""

    type: Literal["exponential"]
    """The kind of law."""
    mean: Parameter
    """The mean, in the unit of the loss."""
    ranges = {"mean": _POSITIVE}

    def law(self, *parameters: Any) -> tuple[Any, dict[str, Any]]:
        return _stats().expon, {"scale": parameters[0]}


class Pareto(Law):
    """F(x) = 1 - (scale / (x + scale))^shape, from 0 up."""

    type: Literal["pareto"]
    """The kind of law."""
    shape: Parameter
    """The tail's index. The mean is finite if it is above 1, and the variance if it is above 2."""
    scale: Parameter
    """The scale, in the unit of the loss."""
    ranges = {"shape": _POSITIVE, "scale": _POSITIVE}

    def law(self, *parameters: Any) -> tuple[Any, dict[str, Any]]:
        return _stats().lomax, {"c": parameters[0], "scale": parameters[1]}

    def tail_index(self) -> float:
        return min(support(self.shape)[0], self.scale.tail_index() if isinstance(self.scale, Law) else math.inf)


class Normal(Law):
    """The normal law."""

    type: Literal["normal"]
    """The kind of law."""
    mean: Parameter
    """The mean, in the unit of the loss."""
    std: Parameter
    """The standard deviation."""
    ranges = {"mean": _ANY, "std": _POSITIVE}
    may_be_zero = ("std",)

    def law(self, *parameters: Any) -> tuple[Any, dict[str, Any]]:
        return _stats().norm, {"loc": parameters[0], "scale": parameters[1]}

    def support(self) -> Range:
        return _ANY


class Lognormal(Law):
    """A law whose log is normal."""

    type: Literal["lognormal"]
    """The kind of law."""
    log_mean: Parameter
    """The mean of the log."""
    log_std: Parameter
    """The standard deviation of the log."""
    ranges = {"log_mean": _ANY, "log_std": _POSITIVE}

    def law(self, *parameters: Any) -> tuple[Any, dict[str, Any]]:
        return _stats().lognorm, {"s": parameters[1], "scale": np.exp(parameters[0])}

    def tail_index(self) -> float:
        """Return infinity if `log_std` is bounded and `log_mean` is bounded above or a plain normal, and else 0.

        A log with an exponential tail makes a power law, of an order that is not worked out here.
        """
        normal_mean = isinstance(self.log_mean, Normal) and self.log_mean.uniforms == 1
        bounded = (normal_mean or support(self.log_mean)[1] < math.inf) and support(self.log_std)[1] < math.inf
        return math.inf if bounded else 0.0


class Gamma(Law):
    """The gamma law, with mean shape × scale."""

    type: Literal["gamma"]
    """The kind of law."""
    shape: Parameter
    """The shape, which has no unit."""
    scale: Parameter
    """The scale, in the unit of the loss."""
    ranges = {"shape": _POSITIVE, "scale": _POSITIVE}

    def law(self, *parameters: Any) -> tuple[Any, dict[str, Any]]:
        return _stats().gamma, {"a": parameters[0], "scale": parameters[1]}


class Beta(Law):
    """The beta law, from 0 to `scale`."""

    type: Literal["beta"]
    """The kind of law."""
    a: Parameter
    """The density goes as x^(a - 1) near 0."""
    b: Parameter
    """The density goes as (scale - x)^(b - 1) near the top."""
    scale: Parameter = 1.0
    """The largest value, in the unit of the loss."""
    ranges = {"a": _POSITIVE, "b": _POSITIVE, "scale": _POSITIVE}

    def law(self, *parameters: Any) -> tuple[Any, dict[str, Any]]:
        return _stats().beta, {"a": parameters[0], "b": parameters[1], "scale": parameters[2]}

    def support(self) -> Range:
        return 0.0, support(self.scale)[1]


class Uniform(Law):
    """The uniform law."""

    type: Literal["uniform"]
    """The kind of law."""
    low: Parameter
    """The lowest value, in the unit of the loss."""
    high: Parameter
    """The highest value, which may never be below `low`."""
    ranges = {"low": _ANY, "high": _ANY}

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if support(self.low)[1] > support(self.high)[0]:
            raise refuse("/high", "Can be below `low`. Raise it.")
        return self

    def law(self, *parameters: Any) -> tuple[Any, dict[str, Any]]:
        return _stats().uniform, {"loc": parameters[0], "scale": parameters[1] - parameters[0]}

    def support(self) -> Range:
        return support(self.low)[0], support(self.high)[1]


class Poisson(Law):
    """The Poisson law."""

    type: Literal["poisson"]
    """The kind of law."""
    mean: Parameter
    """The expected number of events."""
    ranges = {"mean": _POSITIVE}
    may_be_zero, counts = ("mean",), True

    def law(self, *parameters: Any) -> tuple[Any, dict[str, Any]]:
        return _stats().poisson, {"mu": np.minimum(parameters[0], 1e9)}


class Binomial(Law):
    """Successes in a number of trials."""

    type: Literal["binomial"]
    """The kind of law."""
    trials: Parameter
    """The number of trials, which must be whole."""
    probability: Parameter
    """The probability of success in each trial."""
    ranges = {"trials": (0.0, 1e9), "probability": _CHANCE}
    may_be_zero, counts = ("trials", "probability"), True

    @model_validator(mode="after")
    def _check_whole(self) -> Self:
        if not is_whole(self.trials):
            raise refuse("/trials", "Must be a whole number.")
        return self

    def law(self, *parameters: Any) -> tuple[Any, dict[str, Any]]:
        return _stats().binom, {"n": parameters[0], "p": parameters[1]}

    def support(self) -> Range:
        return 0.0, support(self.trials)[1]


class NegativeBinomial(Law):
    """Failures before a number of successes; its mean is successes × (1 - probability) / probability."""

    type: Literal["negative_binomial"]
    """The kind of law."""
    successes: Parameter
    """The number of successes, which need not be whole."""
    probability: Parameter
    """The probability of success in each trial."""
    ranges = {"successes": (0.0, 1e9), "probability": _CHANCE}
    counts = True

    def law(self, *parameters: Any) -> tuple[Any, dict[str, Any]]:
        return _stats().nbinom, {"n": parameters[0], "p": np.maximum(parameters[1], 1e-9)}

    def tail_index(self) -> float:
        return super().tail_index() if support(self.probability)[0] > 0 else 0.0


class _Points(Law):
    values: Annotated[tuple[Number, ...], Field(min_length=1, max_length=100_000)]
    """The values of the law's points, in the unit of the loss."""
    probabilities: tuple[Probability, ...]

    def support(self) -> Range:
        return min(self.values), max(self.values)


class Table(_Points):
    """A discrete law."""

    type: Literal["table"]
    """The kind of law."""
    probabilities: tuple[Probability, ...]
    """The probability of each value. The probabilities add up to 1."""

    @model_validator(mode="after")
    def _check_total(self) -> Self:
        require_length(self.probabilities, len(self.values), "/probabilities", "value")
        if abs(sum(self.probabilities) - 1) > 1e-6:
            raise refuse("/probabilities", f"They add up to {sum(self.probabilities):g}. Make them add up to 1.")
        return self

    @property
    def is_whole(self) -> bool:
        return all(map(is_whole, self.values))

    def draw(self, uniforms: Iterator[Vector]) -> Vector:
        order = np.argsort(self.values)
        cumulative = np.cumsum(np.array(self.probabilities)[order]).round(14)
        return np.array(self.values)[order][np.searchsorted(cumulative[:-1], next(uniforms) * cumulative[-1])]


class PiecewiseCdf(_Points):
    """A distribution function that is straight between points. A value given twice is an atom."""

    type: Literal["piecewise_cdf"]
    """The kind of law."""
    probabilities: tuple[Probability, ...]
    """The distribution function at each value. It ends at 1."""

    @model_validator(mode="after")
    def _check_rising(self) -> Self:
        require_length(self.probabilities, len(self.values), "/probabilities", "value")
        for name in ("values", "probabilities"):
            for index in np.flatnonzero(np.diff(getattr(self, name)) < 0):
                raise refuse(f"/{name}/{index + 1}", "Is below the one before it. Sort the points.")
        if self.probabilities[-1] != 1:
            raise refuse("/probabilities", "The last must be 1.")
        return self

    def draw(self, uniforms: Iterator[Vector]) -> Vector:
        # The points are negated, so that a uniform on a flat stretch gives the stretch's lowest value.
        return -np.interp(-next(uniforms), -np.array(self.probabilities[::-1]), -np.array(self.values[::-1]))


_Laws = Exponential | Pareto | Normal | Lognormal | Gamma | Beta | Uniform
Distribution = Annotated[_Laws | Poisson | Binomial | NegativeBinomial | Table | PiecewiseCdf, ByType, AnyCaseTag]
