"""Both bounds as sums over levels of exercise dates, each level with twice the dates of the one below.

Below the top level exercise is smoothed, with probability Φ(λ × (payoff - holding value)), and also looks at the
dates of the next level, at the mean of the Brownian bridge there. A level's term is one function of its own
dates, used unchanged as the coarse term of the level above, so the sums telescope to the unsmoothed bounds.
The smoothing is from Wu's thesis (Oxford, 2012, section 6.4), whose own coarse term does not telescope.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.errors import refuse
from pricing.estimation.interval import SampleMean
from pricing.estimation.rule import Target, converge
from pricing.estimation.run import Run
from pricing.estimation.simulation import Simulation, start
from pricing.measures.integrands import CORRECTION_STREAMS, DIFFERENCE
from pricing.measures.outcome import Outcome
from pricing.methods import level_report
from pricing.methods.exercise.bracket import Bracketing, has_no_policy, without_policy
from pricing.methods.exercise.interval import Bracket
from pricing.methods.exercise.lower import SolvedIntegrand
from pricing.methods.exercise.setup import Setup
from pricing.methods.exercise.stages import Stages, State
from pricing.methods.exercise.table import Table
from pricing.methods.level_report import Term
from pricing.methods.monte_carlo import refuse_fixed_paths
from pricing.models.inputs import Input
from pricing.request import GreekName, Method
from pricing.sampling.vector_math import normal_cdf_array
from pricing.valuation.problem import Problem

# On the lowest level λ is `_FIRST_SHARPNESS` over the price's deviation, and each level multiplies it by `_SHARPENING`.
# Both numbers change only the variance.
_FIRST_SHARPNESS, _SHARPENING = 8.0, 2.5
_UPPER = 3

Key = tuple[float, bool]


def _keys(stages: Stages) -> list[Key]:
    return [(stage.time, stage.dividend is not None) for stage in stages.all]


@dataclass(frozen=True, eq=False)
class _Level(SolvedIntegrand):
    """One level. Its columns are the lower bound's difference, its two terms, and the upper bound's difference."""

    level: int
    top: int

    def stages_of(self, level: int) -> Stages:
        finest = self.solution.stages
        rights = [time for time in finest.rights if time > 0]
        return replace(finest, rights=tuple(rights[:: -(2 ** (self.top - level))][::-1]))

    @cached_property
    def _stages(self) -> dict[int, Stages]:
        return {
            level: self.stages_of(level) for level in range(max(self.level - 1, 0), min(self.level + 1, self.top) + 1)
        }

    @cached_property
    def _tables(self) -> dict[int, Table]:
        knots = self.solution.knots
        assert knots is not None
        wide = replace(knots, padding=knots.padding + knots.count)
        return {level: Table(stages, wide) for level, stages in self._stages.items() if level <= self.level}

    @property
    def dimension(self) -> int:
        return self._stages[self.level].offsets[-1]

    @property
    def path_nanoseconds(self) -> float:
        return 4 * self.solution.path_nanoseconds / 2 ** (self.top - self.level)

    @cached_property
    def _finest_index(self) -> dict[Key, int]:
        return {key: index for index, key in enumerate(_keys(self.solution.stages))}

    def _smoothed(self, level: int, states: dict[Key, State]) -> Vector:
        """[path]: the lower bound's term on `level`. Exercise is smoothed on every level but the top one."""
        finest, level_keys = self.solution.stages, _keys(self._stages[level])
        sharpness = _FIRST_SHARPNESS * _SHARPENING**level / (finest.problem.scale * finest.remaining_deviation(0))
        alive, cash, after = np.ones(states[level_keys[0]].count), np.zeros(states[level_keys[0]].count), 1
        for key in _keys(self._stages[min(level + 1, self.top)])[1:]:
            before, state = states[level_keys[after - 1]], states[level_keys[after]]
            if key == level_keys[after]:
                after += 1
            else:
                share = (key[0] - level_keys[after - 1][0]) / (level_keys[after][0] - level_keys[after - 1][0])
                state = State(before.logs + share * (state.logs - before.logs), state.states)
            stage = self._finest_index[key]
            payoff = finest.payoff(stage, state)
            chance = payoff > 0
            if stage < finest.last:
                margin = payoff - self.approximation.continuation(stage, state, payoff)[0]
                chance = chance * (margin >= 0 if level == self.top else normal_cdf_array(sharpness * margin))
            cash, alive = cash + alive * chance * payoff, alive * (1.0 - chance)
        return cash

    def _dual(self, level: int, states: dict[Key, State]) -> Vector:
        """[path]: the upper bound's term on `level`, which is the largest payoff less the table's martingale."""
        stages, table, path = (
            self._stages[level],
            self._tables[level],
            [states[key] for key in _keys(self._stages[level])],
        )
        martingale, best = np.zeros(path[0].count), np.full(path[0].count, -np.inf)
        for stage in range(1, stages.last + 1):
            martingale += table.increment(
                stage, table.continuation(stage - 1, path[stage - 1], best)[1], path[stage], np.zeros(0)
            )
            payoff = stages.payoff(stage, path[stage])
            best = np.where((payoff > 0) | (stage == stages.last), np.maximum(best, payoff - martingale), best)
        return best

    def evaluate(self, normals: Matrix) -> Matrix:
        stages = self._stages[self.level]
        path = [stages.today(normals.shape[1])]
        for stage in range(1, stages.last + 1):
            path.append(stages.step(stage, path[-1], stages.normals_of(stage, normals)))
        states = dict(zip(_keys(stages), path, strict=True))
        fine, upper = self._smoothed(self.level, states), self._dual(self.level, states)
        if not self.level:
            return np.array([fine, fine, 0 * fine, upper])
        coarse = self._smoothed(self.level - 1, states)
        return np.array([fine - coarse, fine, coarse, upper - self._dual(self.level - 1, states)])


def bracket_by_levels(
    problem: Problem, method: Method, greeks: Sequence[GreekName], inputs: Sequence[Input], run: Run
) -> Outcome:
    refuse_fixed_paths(method)
    if has_no_policy(problem):
        return without_policy(problem, method, greeks, inputs, run)
    if greeks or inputs:
        raise refuse("/method/type", "Levels of exercise dates give no Greeks or sensitivities. Use monte_carlo.")
    setup = Setup.of(problem, method, (), run)
    if not setup.convolves or setup.upper_bound not in ("martingale", "none"):
        needs = "a call or a put on one asset under black_scholes, merton or regime_switching"
        raise refuse(
            "/method/type", f"Levels of exercise dates need {needs}, and `upper_bound` auto or none. Use monte_carlo."
        )
    # A short controlled run finds how many dates stand in for an American's, and what they leave open.
    scout = Bracketing(replace(setup, method=method.but(variance_reduction=("control_variate",))), (), run)
    scout.begin(scout.setup)
    scout.settle_dates()
    return _LevelsOfDates(replace(scout.setup, method=method), scout).outcome(run)


class _LevelsOfDates:
    def __init__(self, setup: Setup, scout: Bracketing) -> None:
        self._setup, self._scouted, self._boundary, self._terms = setup, scout.read(), scout.summary.boundary, []
        top = int(math.log2(sum(time > 0 for time in setup.stages.rights)))
        for level in range(top + 1):
            integrand = _Level(setup.source(CORRECTION_STREAMS + level), scout.solution, level, top)
            simulation = Simulation(integrand, setup.method.confidence)
            self._terms.append(Term(simulation, len(integrand.stages_of(level).rights), is_lowest=not level))

    def _means(self, column: int) -> list[SampleMean]:
        unseen = self._setup.problem.unseen
        return [term.simulation.read(column, unseen if term.is_lowest else 0.0) for term in self._terms]

    def _read(self) -> Bracket:
        scouted, lower = self._scouted, reduce(add, self._means(DIFFERENCE))
        upper = lower if self._setup.upper_bound == "none" else reduce(add, self._means(_UPPER))
        upper = upper.moved(max(lower.mean - lower.half_width - upper.mean, 0.0))
        between_dates = scouted.upper.mean + scouted.upper.half_width - scouted.lower.mean - scouted.policy_gap
        raised = upper.moved(between_dates) if self._setup.stages.is_american else upper
        return replace(scouted, lower=lower, upper=raised, policy_gap=upper.mean - lower.mean)

    def _target(self, run: Run) -> Target:
        bracket, by_level = self._read(), zip(self._terms, self._means(DIFFERENCE), self._means(_UPPER), strict=True)
        noises = {term.simulation: max(lower.half_width, upper.half_width) for term, lower, upper in by_level}
        tolerance = self._setup.method.tolerance(bracket.price.mean, self._setup.problem.scale)
        target = bracket.target(tolerance, noises, proven_bias=self._scouted.gap / 2)
        run.report(max(target.shortfall, 1.0) ** -2, bracket.price.mean, bracket.price.standard_error)
        return target

    def outcome(self, run: Run) -> Outcome:
        setup, terms = self._setup, self._terms
        start([term.simulation for term in terms], run)
        stopped_by, bracket = converge(lambda: [self._target(run)], run), self._read()
        details = level_report.summary(terms) | {"exercise_boundary": self._boundary}
        notices, bounds = [*setup.notices(), *level_report.checks(terms)], bracket.bounds(setup.upper_bound != "none")
        size = sum(term.simulation.paths for term in terms), sum(setup.stages.step_counts)
        return Outcome(
            bracket.price, *bracket.ends, setup.resolved(), *size, stopped_by, notices, None, bounds, details
        )
