"""Short trial runs that fit each variance reduction and pick among them by variance × cost."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.estimation.interval import TRUSTED_SIZE, SampleMean, read
from pricing.estimation.run import Run, Task
from pricing.estimation.simulation import power_of_two
from pricing.estimation.tally import Tally
from pricing.methods.blind_spots import WIDE_SPREAD
from pricing.methods.integrands import PlannedIntegrand, Prices, Tuning
from pricing.reduction.controls import Controls
from pricing.reduction.importance import fit_tilt, widening
from pricing.reduction.path_pricer import PathPricer
from pricing.request import Method, Reduction
from pricing.sampling.nets import REPLICATES
from pricing.valuation.plan import Plan

_STREAM = 1
# Below this much work there is nothing to gain from trying further estimators.
_CHEAP_NANOSECONDS = 1.5e6
_COPY = 1e-11
_RARE = 0.01


class _RawSamples(PlannedIntegrand):
    """Columns: the payoff as planned, the plain payoff and its square, then the controls."""

    @cached_property
    def _pricer(self) -> PathPricer:
        return PathPricer(self.plan)

    @cached_property
    def controls(self) -> Controls | None:
        return Controls(self.plan, self._pricer) if "control_variate" in self.plan.reductions else None

    def evaluate(self, normals: Matrix) -> Matrix:
        draws, ratios = self.tilted_draws(normals)
        paths = self._pricer.paths(draws)
        valued = self._pricer.value(paths)
        plain = self.plan.problem.contract.payoff(paths) if self.plan.conditioning else valued.payoffs
        columns = [
            valued.payoffs,
            plain,
            plain * plain,
            *(self.controls.payoffs(valued, draws) if self.controls else ()),
        ]
        return np.array(columns) if ratios is None else np.array(columns) * ratios


@dataclass(frozen=True)
class Trial:
    plan: Plan
    tuning: Tuning
    reading: SampleMean
    samples: int

    @property
    def sample_cost(self) -> float:
        source = self.plan.source(_STREAM)
        return Prices(source, self.plan, self.tuning).path_nanoseconds * source.paths_a_sample

    @property
    def score(self) -> tuple[bool, float]:
        """Lower is better. A variance that rests on a few paths cannot be believed, however small."""
        # Even sampling converges faster on a smooth payoff than so short a trial can show.
        allowance = 0.4 if self.plan.conditioning and self.plan.sampling != "pseudo" else 1.0
        # A tilt also thins out some paths that matter, which a short trial can miss, so it must win clearly.
        allowance *= 1.5 if self.tuning.tilt else 1.0
        doubtful = self.reading.effective_size < TRUSTED_SIZE / 3
        return (
            doubtful,
            -self.reading.effective_size
            if doubtful
            else allowance * self.reading.half_width**2 * self.samples * self.sample_cost,
        )


def _regress(samples: Vector, controls: Matrix, means: Vector, even: bool) -> tuple[Vector, Vector]:
    """β and correlation for each control. One that merely copies the payoff in this sample gets no β."""
    centred = np.vstack([samples, controls])
    centred -= centred.mean(axis=1, keepdims=True)
    sizes = np.sqrt(np.einsum("cp,cp->c", centred, centred))
    usable = sizes > 1e-11 * np.sqrt(samples.size) * np.abs(np.concatenate([samples[:1], controls[:, 0]]))
    # A control that misses its own known mean, or rests on a few paths, has a tail that the sample has not seen.
    usable[1:] &= abs(controls.mean(axis=1) - means) * samples.size < 4 * sizes[1:]
    usable[1:] &= sizes[1:] ** 4 > 4 * np.einsum("cp,cp->c", squares := centred[1:] ** 2, squares)
    centred /= np.where(usable, sizes, np.inf)[:, None]
    gram = centred @ centred.T
    betas, kept = np.zeros(len(controls)), 1 + np.flatnonzero(usable[1:] & (abs(gram[0, 1:]) < 1 - _COPY))

    def slopes_by(products: Matrix) -> Vector:
        return np.linalg.lstsq(products[np.ix_(kept, kept)], products[0, kept], rcond=1e-10)[0]

    if usable[0] and kept.size:
        slopes = slopes_by(gram)
        squares = (centred[0] - slopes @ centred[kept]) ** 2
        left, support = squares.sum(), squares.sum() ** 2 / (squares @ squares + 1e-300)
        # If all but a few paths fit, as deep in the money, the next sample may have none that do not.
        if left > _COPY and (left > 1e-3 or support > 4):
            if even and support > TRUSTED_SIZE / 3:
                # What matters is the error of a replicate; the paths' own fit steadies these few points.
                replicates = centred.reshape(len(centred), -1, REPLICATES).sum(axis=1)
                products = replicates @ replicates.T
                slopes = slopes_by(products + 0.05 * gram * products[0, 0])
            betas[kept - 1] = slopes * sizes[0] / sizes[kept]
    return betas, gram[0, 1:]


@dataclass(frozen=True, eq=False)
class _Trials(Task):
    method: Method

    def __call__(self, plan: Plan) -> list[Trial]:
        """The plan as it is and, if it has control variates, without them."""
        source, cost = plan.source(_STREAM), plan.drawing_nanoseconds + plan.valuing_nanoseconds
        uncontrolled = plan.using(*plan.reductions - {"control_variate"})
        asks_little = not (self.method.paths or self.method.abs_tolerance or self.method.rel_tolerance)
        count, tuning = (
            power_of_two(8e6 / cost, 256, 1_024 if asks_little and not plan.problem.bias_order else 2_048),
            Tuning(),
        )
        with np.errstate(all="ignore"):
            if "importance_sampling" in plan.reductions and self.method.importance_stretch:
                tuning = Tuning(widening(plan, self.method.importance_stretch))
            elif "importance_sampling" in plan.reductions:
                plain = Prices(source, uncontrolled, tuning)
                tuning = Tuning(fit_tilt(plan, lambda normals: plain.evaluate(normals)[0], max(count // 4, 128)))
            raw = _RawSamples(source, plan, tuning)
            samples = np.hstack([raw.samples(*tile) for tile in raw.tiles(range(count))])
            if plan.skips_a_factor:  # these paths lack the noise that the plain payoff has
                samples[1] = np.resize(Prices(source, plan.using(), Tuning()).samples(0, count // 4)[0], count)
                samples[2] = samples[1] ** 2
        if not np.isfinite(samples).all():
            raise OverflowError
        tuning = replace(tuning, plain_variance=max(float(samples[2].mean() - samples[1].mean() ** 2), 0.0))

        def trial(plan: Plan, tuning: Tuning, values: Vector) -> Trial:
            tally = Tally.empty(1)
            tally.add(values[None])
            return Trial(
                plan,
                tuning,
                read(tally, 0, self.method.confidence, source.is_quasi_random, plan.problem.unseen, plan.has_jumps),
                count,
            )

        without = trial(uncontrolled, tuning, samples[0])
        if raw.controls is None:
            return [without]
        betas, correlations = _regress(samples[0], samples[3:], raw.controls.means, source.is_quasi_random)
        fitted = zip(raw.controls.names, betas.tolist(), correlations.tolist(), strict=True)
        tuning = replace(tuning, controls=tuple(control for control in fitted if control[1]))
        controlled = trial(plan, tuning, samples[0] - betas @ (samples[3:] - raw.controls.means[:, None]))
        return [controlled, without] if tuning.controls else [without]


def tune(plan: Plan, method: Method, run: Run) -> Tuning:
    if not plan.reductions and plan.sampling == "pseudo":
        return Tuning()
    trials: list[Trial] = run.gather(_Trials(method), [plan])
    return trials[0].tuning


def choose(plan: Plan, method: Method, run: Run, conditioning: bool | None) -> tuple[Plan, Tuning]:
    """The reductions for `auto`, or those asked for, and their tuning. `conditioning` may be forced on or off."""
    problem = plan.problem
    if method.variance_reduction != "auto" or problem.is_certain:
        return plan, tune(plan, method, run)
    task, base = _Trials(method), list[Reduction](["control_variate"])
    options = list[Reduction]()
    # A trial cannot see what so wide a spread hides, nor that a tilt would thin out an event that is already rare.
    if problem.spread > WIDE_SPREAD:
        base.append("importance_sampling")
    elif not any(0 < chance < _RARE for chance, _ in problem.model.rare_events(problem.horizon)):
        options.append("importance_sampling")
    if problem.conditioning and conditioning:
        base.append("conditioning")
    elif problem.conditioning and conditioning is None:
        options.insert(0, "conditioning")
    if plan.sampling == "pseudo":
        options.append("antithetic")
    best: Trial = min(run.gather(task, [plan.using(*base)]), key=lambda trial: trial.score)
    for option in options:
        tolerance = method.tolerance(best.reading.mean, problem.scale)
        needed = method.paths or best.samples * min(best.reading.half_width / (tolerance or math.ulp(0)), 1e30) ** 1.4
        easy = needed * best.sample_cost < _CHEAP_NANOSECONDS or (needed < best.samples and not problem.bias_order)
        if run.expired or (easy and not best.score[0] and not method.paths):
            break
        tried = run.gather(task, [plan.using("control_variate", option, *best.plan.reductions)])
        best = min([best, *tried], key=lambda trial: trial.score)
    return plan.using(*best.plan.reductions), best.tuning
