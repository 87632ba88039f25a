"""Short trial runs that fit each variance reduction and pick among them by variance × cost."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.estimation.interval import SampleMean, sample_mean
from pricing.estimation.run import Run, Task
from pricing.estimation.simulation import power_of_two
from pricing.estimation.tally import Tally
from pricing.estimation.unseen import DOUBTFUL_SIZE
from pricing.models.draws import Draws
from pricing.reduction.controls import Controls
from pricing.reduction.importance import fit_tilt, widening
from pricing.reduction.integrand import PlannedIntegrand, Tuning
from pricing.reduction.regression import fit_controls
from pricing.reduction.walking import WalkingIntegrand
from pricing.request import Method, Reduction
from pricing.sampling.nets import REPLICATES
from pricing.valuation.plan import Plan

_STREAM = 1
# A trial takes a third of a block, with enough paths to fit a few β, and fewer for the default tolerance.
_TRIAL_NANOSECONDS, _FEWEST_PATHS, _MOST_PATHS = 8e6, 256, 2_048
# Below this much work there is nothing to gain from trying further estimators.
_CHEAP_NANOSECONDS = 1.5e6
# Trying one more reduction costs up to this many trials, a tilt's search included.
_TRIALS_AN_OPTION = 6
# Controls often gain a hundredfold, so the first trial is run on a quarter of the paths if need be, and may then take
# a quarter of the time allowed.
_FIRST_TRIAL = 0.1
# Paths needed grow as this power of the cut in error: between the 2 of plain sampling and the 1 of Sobol points at
# best.
_PATHS_BY_ERROR = 1.4
_RARE = 0.01
# Sobol points converge faster on a smooth payoff than so short a trial can show, so conditioning gets a head start.
_SMOOTH_ADVANTAGE = 0.4
# A tilt also thins out some paths that matter, which a short trial can miss, so a tilt must win clearly.
_TILT_HANDICAP = 1.5


class _RawSamples(PlannedIntegrand):
    """A trial's samples: the payoff as planned, the plain payoff and its square, then the controls less their means."""

    @cached_property
    def controls(self) -> list[Controls]:
        pairs = zip(self.plans, self.pricers, strict=True)
        return [Controls(*pair, self.is_correction) for pair in pairs if "control_variate" in self.plan.reductions]

    def on_grid(self, grid: int, draws: Draws, ratios: Vector | None) -> Matrix:
        pricer = self.pricers[grid]
        valued = pricer.value(pricer.paths(draws))
        is_plain = self.is_correction or not (self.plan.conditioning or self.plan.parity_units)
        plain = valued.payoffs if is_plain else self.plan.problem.contract.payoff(valued.paths)
        controls = self.controls[grid].payoffs(valued, draws) if self.controls else ()
        out = np.array([valued.payoffs, plain, plain * plain, *controls]) * (1.0 if ratios is None else ratios)
        if self.controls:
            out[3:] -= self.controls[grid].means[:, None]
        return out

    def evaluate(self, normals: Matrix) -> Matrix:
        fine, coarse = self.on_grids(normals)
        return fine if coarse is None else fine - coarse

    def drawn(self, count: int) -> Matrix:
        with np.errstate(all="ignore"):
            samples = np.hstack([self.samples(*tile) for tile in self.tiles(range(count))])
        if not np.isfinite(samples).all():
            raise OverflowError
        return samples

    def with_betas(self, samples: Matrix) -> tuple[Tuning, Vector]:
        """Return the tuning with the controls that help, and the samples less β times those controls."""
        if not self.controls or not (names := self.controls[0].names):
            return self.tuning, samples[0]
        sizes = abs(self.controls[0].means)
        betas, correlations = fit_controls(samples[0], samples[3:], sizes, self.source.is_quasi_random)
        fitted = zip(names, betas.tolist(), correlations.tolist(), strict=True)
        helpful = tuple(control for control in fitted if control[1])
        return replace(self.tuning, controls=helpful), samples[0] - betas @ samples[3:]


@dataclass(frozen=True)
class Trial:
    plan: Plan
    tuning: Tuning
    price: SampleMean
    samples: int

    @property
    def sample_cost(self) -> float:
        source = self.plan.source(_STREAM)
        return WalkingIntegrand(source, self.plan, self.tuning).path_nanoseconds * source.paths_a_sample

    @property
    def is_doubtful(self) -> bool:
        """Whether the variance rests on a few paths. Such a variance cannot be believed, however small."""
        return self.price.effective_size < DOUBTFUL_SIZE

    @property
    def score(self) -> tuple[bool, float]:
        """The key by which trials are ranked, lowest first: whether the trial is doubtful, and then variance × cost."""
        if self.is_doubtful:
            return True, -self.price.effective_size
        if self.plan.problem.has_weak_coupling:  # most work then goes to corrections, which gain as single paths do
            return False, self.price.variance * self.sample_cost
        work = self.price.half_width**2 * self.samples * self.sample_cost
        if self.plan.conditioning and self.plan.sampling != "pseudo":
            work *= _SMOOTH_ADVANTAGE
        return False, work * _TILT_HANDICAP if self.tuning.tilt else work


@dataclass(frozen=True, eq=False)
class _Trials(Task):
    method: Method

    def __call__(self, plan: Plan) -> list[Trial]:
        """Return a trial of the plan as it is, and one without control variates if the plan can do without them."""
        method, source, tuning = self.method, plan.source(_STREAM), Tuning()
        uncontrolled = plan if plan.parity_units else plan.using(*plan.reductions - {"control_variate"})
        asks_little = not (method.paths or method.abs_tolerance or method.rel_tolerance or plan.problem.bias_order)
        cost = PlannedIntegrand(source, plan, tuning).path_nanoseconds
        fewest = _FEWEST_PATHS if _can_afford(plan, method) else REPLICATES
        count = power_of_two(_TRIAL_NANOSECONDS / cost, fewest, _MOST_PATHS // 2 if asks_little else _MOST_PATHS)
        if "importance_sampling" in plan.reductions and method.importance_stretch:
            tuning = Tuning(widening(plan, method.importance_stretch))
        elif "importance_sampling" in plan.reductions:
            plain = _RawSamples(source, plan.using(*plan.reductions - {"control_variate"}), tuning)
            with np.errstate(all="ignore"):
                tuning = Tuning(fit_tilt(plan, lambda z: plain.evaluate(z)[0], max(count // 4, _FEWEST_PATHS // 2)))
        raw = _RawSamples(source, plan, tuning)
        samples = raw.drawn(count)
        # Paths that skip a factor lack the noise that the plain payoff has.
        moments = (
            _RawSamples(source, plan.using(), Tuning()).drawn(max(count // 4, REPLICATES))
            if plan.skips_a_factor
            else samples
        )
        plain_variance = max(float(moments[2].mean() - moments[1].mean() ** 2), 0.0)

        def trial(plan: Plan, tuning: Tuning, values: Vector) -> Trial:
            tally = Tally.empty(1)
            tally.add(values[None])
            price = sample_mean(
                tally, 0, method.confidence, source.is_quasi_random, plan.problem.unseen, plan.has_jumps
            )
            return Trial(plan, replace(tuning, plain_variance=plain_variance), price, count)

        controlled, without = trial(plan, *raw.with_betas(samples)), trial(uncontrolled, tuning, samples[0])
        if not controlled.tuning.controls:
            return [without]
        return [controlled] if plan.parity_units else [controlled, without]


@dataclass(frozen=True, eq=False)
class _CorrectionTrial(Task):
    tuning: Tuning

    def __call__(self, plan: Plan) -> list[Tuning]:
        raw = _RawSamples(plan.source(_STREAM), plan, self.tuning, is_correction=True)
        samples = raw.drawn(power_of_two(_TRIAL_NANOSECONDS / 2 / raw.path_nanoseconds, _FEWEST_PATHS, _MOST_PATHS))
        tuning, left = raw.with_betas(samples)
        return [tuning if left.var() * tuning.valuations() ** 0.5 < samples[0].var() else self.tuning]


def tune_correction(plan: Plan, base: Tuning, method: Method, run: Run) -> Tuning:
    """Return a correction's tuning: the base level's tilt, and newly fitted controls.

    The change between grids has other slopes on the controls than the price has.
    """
    tuning = Tuning(base.tilt, widths=base.widths)
    if "control_variate" not in plan.reductions or not _can_afford(plan, method, trials=3) or run.expired:
        return tuning
    return run.gather(_CorrectionTrial(tuning), [plan])[0]


def _can_afford(plan: Plan, method: Method, trials: float = 2) -> bool:
    return PlannedIntegrand(plan.source(_STREAM), plan, Tuning()).is_affordable(method.max_seconds / trials)


def _candidates(plan: Plan, conditioning: bool | None) -> tuple[list[Reduction], list[Reduction]]:
    """Return the reductions to start from, and the reductions to try one by one."""
    problem, base, options = plan.problem, list[Reduction](["control_variate"]), list[Reduction]()
    if problem.conditioning and conditioning is not False:
        (base if conditioning else options).append("conditioning")
    # A trial cannot see what a wide deviation hides, nor that a tilt would thin out an event that is already rare.
    has_rare_event = any(0 < chance < _RARE for chance, _ in problem.rare_events)
    if not plan.using(*base).parity_units and (problem.is_wide or not has_rare_event):
        (base if problem.is_wide else options).append("importance_sampling")
    if plan.sampling == "pseudo":
        options.append("antithetic")
    return base, options


def choose(plan: Plan, method: Method, run: Run, conditioning: bool | None) -> tuple[Plan, Tuning]:
    """Return the plan with the best reductions for `auto`, or with the requested ones, and their tuning.

    `conditioning` forces conditioning on or off, unless it is None.
    """
    problem, task = plan.problem, _Trials(method)
    if method.variance_reduction != "auto" or problem.is_certain:
        is_plain = not plan.reductions and (plan.sampling == "pseudo" or not _can_afford(plan, method, _FIRST_TRIAL))
        return plan, Tuning() if is_plain else run.gather(task, [plan])[0].tuning
    base, options = _candidates(plan, conditioning)
    if not _can_afford(plan, method, _FIRST_TRIAL):
        return plan.using("conditioning") if "conditioning" in base else plan, Tuning()
    best: Trial = min(run.gather(task, [plan.using(*base)]), key=lambda trial: trial.score)
    for option in options:
        excess = min(best.price.half_width / (method.tolerance(best.price.mean, problem.scale) or math.ulp(0)), 1e30)
        needed = best.samples * excess**_PATHS_BY_ERROR
        easy = not problem.bias_order and (needed * best.sample_cost < _CHEAP_NANOSECONDS or needed < best.samples)
        is_settled = easy and not best.is_doubtful and not method.paths
        if is_settled or not _can_afford(plan, method, _TRIALS_AN_OPTION) or run.expired:
            break
        tried = run.gather(task, [plan.using("control_variate", option, *best.plan.reductions)])
        best = min([best, *tried], key=lambda trial: trial.score)
    return plan.using(*best.plan.reductions), best.tuning
