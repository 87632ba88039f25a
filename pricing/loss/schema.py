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
    """The amount that is taken off each claim."""
    limit: Positive | None = None
    """The most that is paid on a claim, after the deductible."""
    quantiles: Annotated[tuple[Inside, ...], Field(max_length=100)] = ()
    """Probabilities at which to estimate the loss and the mean beyond it."""
    cdf: Annotated[tuple[Number, ...], Field(max_length=100)] = ()
    """Losses at which to estimate the distribution function."""
    method: Precision = Precision()
    """The precision and the sampling. The tolerance applies to every figure asked for."""
    uniforms: Annotated[tuple[Inside, ...], Field(max_length=100_000)] | None = None
    """Uniforms that replay one trial: the count first, then each claim, a law's random parameters before its value."""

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
    """An interval that holds the true value with probability `level`."""

    level: float
    """The confidence level, as a decimal."""
    lower: float
    """The lower end, in the unit of the loss."""
    upper: float | None
    """The upper end. It is null where the sample cannot bound the value."""


class Quantile(Reply):
    """A smoothed empirical quantile."""

    probability: float
    """The probability that was asked for."""
    estimate: float
    """The quantile, in the unit of the loss."""
    confidence_interval: OpenInterval
    """The quantile's interval, from order statistics."""
    tail_mean: float
    """The mean of the worst 1 - `probability` of outcomes."""
    tail_mean_standard_error: float | None
    """The standard error of `tail_mean`. It is null if the variance is infinite."""


class CdfPoint(Reply):
    """The chance of a loss of at most `value`."""

    value: float
    """The loss that was asked for."""
    estimate: float
    """The probability of a loss of at most `value`."""
    standard_error: float
    """The standard error of `estimate`."""


class LossDiagnostics(Reply):
    """How the estimates were reached."""

    method: Precision
    """The settings that were used. Sent back as `method`, they give the same digits."""
    paths: int
    """The number of trials that were simulated."""
    seconds: float
    """The running time, in seconds."""
    stopped_by: StoppedBy
    """Why the run stopped, in the same terms as for a price."""
    warnings: list[Notice]
    """Warnings about the estimates, in the same form as a price's."""
    version: str
    """The version of mcpricer."""
    convergence: list[ConvergencePoint]
    """The mean as trials were added."""


class LossResult(Reply):
    """The mean loss, and the figures asked for."""

    estimate: float
    """The mean."""
    standard_error: float | None
    """The standard error of the mean. It is null if the variance is infinite."""
    confidence_interval: OpenInterval
    """The interval for the mean."""
    quantiles: list[Quantile]
    """The quantiles, in the order asked."""
    cdf: list[CdfPoint]
    """The points of the distribution function, in the order asked."""
    diagnostics: LossDiagnostics
    """The method, the work done and any warnings."""
