"""Growing a loss simulation until every figure meets the tolerance."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from pricing.errors import Notice, refuse
from pricing.estimation.interval import SampleMean, student
from pricing.estimation.rule import Target, converge, fill
from pricing.estimation.run import Run
from pricing.estimation.simulation import Source, grow
from pricing.jit import compile_kernels
from pricing.loss.schema import CdfPoint, LossDiagnostics, LossRequest, LossResult, OpenInterval, Quantile
from pricing.loss.trials import LossSimulation, replay
from pricing.measures.outcome import tail_notices
from pricing.result import ConvergencePoint
from pricing.version import VERSION

_FIRST_TRIALS = 4_096
_LEAST_CDF_TOLERANCE = 1e-4


@dataclass(frozen=True)
class _Figures:
    request: LossRequest
    simulation: LossSimulation

    @property
    def has_variance(self) -> bool:
        return self.request.tail_index() > 2

    @property
    def mean(self) -> SampleMean:
        # A claim that never came is taken to be as large as the limit, or else as the deductible it had to pass.
        unseen = self.request.limit or self.request.deductible or 1.0
        return self.simulation.read(0, unseen)

    def chances(self) -> list[SampleMean]:
        return [self.simulation.read(1 + k, unseen=1.0) for k in range(len(self.request.cdf))]

    def quantiles(self) -> Iterator[Quantile]:
        level = self.request.method.confidence
        for probability, window in zip(self.request.quantiles, self.simulation.tally.windows, strict=True):
            (low, high), (tail, error) = window.interval(probability, level), window.tail_mean(probability)
            yield Quantile(
                probability=probability,
                estimate=window.quantile(probability),
                confidence_interval=OpenInterval(
                    level=level, lower=max(low, 0.0), upper=high if high < math.inf else None
                ),
                tail_mean=tail,
                tail_mean_standard_error=error if self.has_variance else None,
            )

    def shortfall(self) -> float:
        """Return how many times wider than its tolerance the worst interval is."""
        method, mean = self.request.method, self.mean
        scale = max(mean.mean, self.request.deductible) if self.has_variance else 0.0
        widths_and_tolerances = [(mean.half_width, method.tolerance(mean.mean, scale or 1.0))] * self.has_variance
        for chance in self.chances():
            allowed = (method.rel_tolerance or 1e-3) * max(chance.mean, _LEAST_CDF_TOLERANCE / 1e-3)
            widths_and_tolerances.append(
                (chance.half_width, allowed if method.rel_tolerance else min(allowed, method.abs_tolerance or 1.0))
            )
        for quantile in self.quantiles():
            ends = quantile.confidence_interval
            width = math.inf if ends.upper is None else (ends.upper - ends.lower) / 2
            widths_and_tolerances.append((width, method.tolerance(quantile.estimate, 100 * scale)))
            if quantile.tail_mean_standard_error:
                half_width = quantile.tail_mean_standard_error * student(method.confidence, 1_000)
                widths_and_tolerances.append((half_width, method.tolerance(quantile.tail_mean, scale)))
        return min(
            max((half_width / (allowed + 1e-300) for half_width, allowed in widths_and_tolerances), default=0.0), 1e6
        )

    def notices(self) -> Iterator[Notice]:
        if self.request.tail_index() <= 1:
            yield Notice(
                "infinite_mean",
                "The mean may be infinite, so its estimate and the tail means mean nothing. Set a `limit`.",
            )
        elif not self.has_variance:
            yield Notice(
                "infinite_variance",
                "The variance is infinite, so the mean and the tail means have no error bar, and are usually too low.",
            )
        else:
            yield from tail_notices(self.mean)


def estimate_loss(request: LossRequest, run: Run) -> LossResult:
    """Estimate the figures of a loss to the request's tolerance, or replay one trial from its `uniforms`."""
    compile_kernels()
    method, level = request.method, request.method.confidence
    if request.uniforms is not None:
        if not (loss := replay(request)) < 1e300:
            raise refuse("/severity", "The loss overflows. Set a `limit`, or use a lighter tail.")
        diagnostics = LossDiagnostics(
            method=method,
            paths=1,
            seconds=run.seconds,
            stopped_by="exact",
            warnings=[],
            version=VERSION,
            convergence=[],
        )
        interval = OpenInterval(level=level, lower=loss, upper=loss)
        return LossResult(
            estimate=loss,
            standard_error=0.0,
            confidence_interval=interval,
            quantiles=[],
            cdf=[],
            diagnostics=diagnostics,
        )

    run.allow(method.max_seconds)
    # A heavy tail leaves a few strata with all of the error, which 64 replicates would then judge badly.
    light = request.tail_index() > 4 and (method.paths or _FIRST_TRIALS) >= _FIRST_TRIALS
    source = Source(("sobol" if light else "pseudo") if method.sampling == "auto" else method.sampling, method.seed, 0)
    simulation = LossSimulation(source, request)
    figures = _Figures(request, simulation)
    fixed_trials, trace = source.samples_for(method.paths) if method.paths else None, list[ConvergencePoint]()

    def targets() -> list[Target]:
        simulation.narrow_windows()
        mean, shortfall, count = figures.mean, figures.shortfall(), simulation.samples
        if figures.has_variance:
            trace.append(ConvergencePoint(paths=count, estimate=mean.mean, standard_error=mean.standard_error))
        done = max(
            count / fixed_trials if fixed_trials else max(shortfall, 1.0) ** -2, run.seconds / method.max_seconds
        )
        run.report(done, *((mean.mean, mean.standard_error) if figures.has_variance else ()))
        return [Target(1.0, {simulation: shortfall}, has_variation=mean.effective_size > 0)]

    grow({simulation: min(_FIRST_TRIALS, fixed_trials or _FIRST_TRIALS)}, run)
    stopped_by = fill({simulation: fixed_trials}, run, targets) if fixed_trials else converge(targets, run)
    if stopped_by == "tolerance" and not figures.has_variance:
        stopped_by = "limit"

    mean, count = figures.mean, simulation.samples
    notices = list(figures.notices())
    if stopped_by == "max_seconds":
        notices.append(Notice("max_seconds", "`max_seconds` ran out, so an interval is wider than was asked for."))
    chances = zip(request.cdf, figures.chances(), strict=True)
    upper = mean.mean + mean.half_width if figures.has_variance else None
    return LossResult(
        estimate=mean.mean,
        standard_error=mean.standard_error if figures.has_variance else None,
        confidence_interval=OpenInterval(level=level, lower=max(mean.mean - mean.half_width, 0.0), upper=upper),
        quantiles=list(figures.quantiles()),
        cdf=[
            CdfPoint(value=value, estimate=chance.mean, standard_error=chance.standard_error)
            for value, chance in chances
        ],
        diagnostics=LossDiagnostics(
            method=method.but(sampling=source.sampling),
            paths=count,
            seconds=run.seconds,
            stopped_by=stopped_by,
            warnings=notices,
            version=VERSION,
            convergence=trace,
        ),
    )
