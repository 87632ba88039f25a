"""A request for a loss distribution, and its answer."""

import math
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from pricing.errors import Notice, refuse
from pricing.estimation.rule import StoppedBy
from pricing.loss.distributions import Distribution, Parameter
from pricing.loss.law import Law, is_whole, support
from pricing.request import Precision
from pricing.result import ConvergencePoint, Reply
from pricing.schema import Frozen, NonNegative, Number, Numeric, Positive, validate

Inside = Annotated[float, Field(gt=0, lt=1), Numeric]


class LossRequest(Frozen):
    """The sum over the claims of min(max(severity - deductible, 0), limit)."""

    severity: Distribution
    """The size of a claim. Random parameters are drawn afresh for each claim."""
    frequency: Parameter = 1.0
    """The number of claims: a count, or a law of counts."""
    deductible: NonNegative = 0.0
    """Taken off each claim."""
    limit: Positive | None = None
    """The most that is paid on a claim, after the deductible."""
    quantiles: Annotated[tuple[Inside, ...], Field(max_length=100)] = ()
    """Probabilities at which to estimate the loss and the mean beyond it."""
    cdf: Annotated[tuple[Number, ...], Field(max_length=100)] = ()
    """Losses at which to estimate the distribution function."""
    method: Precision = Precision()
    """The tolerance applies to every figure asked for."""
    uniforms: Annotated[tuple[Inside, ...], Field(max_length=100_000)] | None = None
    """Replay one trial from these: the count first, then each claim, a law's random parameters before its value."""

    @model_validator(mode="after")
    def _check_counts(self) -> Self:
        if not is_whole(self.frequency) or support(self.frequency)[0] < 0:
            raise refuse("/frequency", "Must be a whole number from 0 up, or a law of them such as poisson.")
        for name in ("quantiles", "cdf", "method"):
            if self.uniforms is not None and getattr(self, name) != LossRequest.__pydantic_fields__[name].default:
                raise refuse(f"/{name}", "Does not apply when `uniforms` replays a single trial. Drop one of them.")
        return self

    @classmethod
    def read(cls, body: Any) -> Self:
        return validate(cls, body)

    def tail_index(self) -> float:
        counts = self.frequency.tail_index() if isinstance(self.frequency, Law) else math.inf
        bounded = self.limit is not None or self.severity.support()[1] < math.inf or support(self.frequency)[1] == 0
        return min(counts, math.inf if bounded else self.severity.tail_index())


class OpenInterval(Reply):
    """Holds the true value with probability `level`."""

    level: float
    """As a decimal."""
    lower: float
    """In the unit of the loss."""
    upper: float | None
    """Null where the sample cannot bound it."""


class Quantile(Reply):
    """A smoothed empirical quantile."""

    probability: float
    """As asked."""
    estimate: float
    """In the unit of the loss."""
    confidence_interval: OpenInterval
    """From order statistics."""
    tail_mean: float
    """The mean of the worst 1 - `probability` of outcomes."""
    tail_mean_standard_error: float | None
    """Null if the variance is infinite."""


class CdfPoint(Reply):
    """The chance of a loss of at most `value`."""

    value: float
    """As asked."""
    estimate: float
    """A probability."""
    standard_error: float
    """Of that probability."""


class LossDiagnostics(Reply):
    """How the estimates were reached."""

    method: Precision
    """Sent back as `method`, it gives the same digits."""
    paths: int
    """Trials simulated."""
    seconds: float
    """Of running."""
    stopped_by: StoppedBy
    """As for a price."""
    warnings: list[Notice]
    """As for a price."""
    version: str
    """Of mcpricer."""
    convergence: list[ConvergencePoint]
    """The mean as trials were added."""


class LossResult(Reply):
    """The mean loss, and the figures asked for."""

    estimate: float
    """The mean."""
    standard_error: float | None
    """Null if the variance is infinite."""
    confidence_interval: OpenInterval
    """For the mean."""
    quantiles: list[Quantile]
    """In the order asked."""
    cdf: list[CdfPoint]
    """In the order asked."""
    diagnostics: LossDiagnostics
    """How it was reached."""
