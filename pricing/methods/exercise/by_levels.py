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
from pricing.estimation import levels
from pricing.estimation.levels import Rung
from pricing.estimation.run import Run
from pricing.estimation.simulation import Simulation, neediest
from pricing.methods.bias import Bias
from pricing.methods.exercise.bracket import Attempt, expiring_now
from pricing.methods.exercise.lower import SolvedIntegrand
from pricing.methods.exercise.setup import Setup
from pricing.methods.exercise.stages import Stages, State
from pricing.methods.exercise.table import Table
from pricing.methods.monte_carlo import progress_of
from pricing.methods.multilevel import FIRST_STREAM, refuse_fixed_paths
from pricing.methods.outcome import Outcome
from pricing.request import GreekName, Method
from pricing.result import StoppedBy
from pricing.sampling.vector_math import normal_cdf_array
from pricing.valuation.problem import Problem

_FIRST_SHARPNESS = 8.0
_SHARPENING = 2.5
LOWER, FINE, COARSE, UPPER = range(4)

Key = tuple[float, bool]


def _keys(stages: Stages) -> list[Key]:
    return [(stage.time, stage.dividend is not None) for stage in stages.all]


@dataclass(frozen=True, eq=False)
class _Level(SolvedIntegrand):
    """Columns: the lower bound's difference, its two terms, and the upper bound's difference."""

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
        finest, own = self.solution.stages, _keys(self._stages[level])
        sharpness = _FIRST_SHARPNESS * _SHARPENING**level / (finest.problem.scale * finest.remaining_spread(0))
        alive, cash, after = np.ones(states[own[0]].count), np.zeros(states[own[0]].count), 1
        for key in _keys(self._stages[min(level + 1, self.top)])[1:]:
            before, state = states[own[after - 1]], states[own[after]]
            if key == own[after]:
                after += 1
            else:
                share = (key[0] - own[after - 1][0]) / (own[after][0] - own[after - 1][0])
                state = State(before.logs + share * (state.logs - before.logs), state.states)
            stage = self._finest_index[key]
            payoff = finest.payoff(stage, state)
            chance = payoff > 0
            if stage < finest.last:
                margin = payoff - self.guide.look(stage, state, payoff)[0]
                chance = chance * (margin >= 0 if level == self.top else normal_cdf_array(sharpness * margin))
            cash, alive = cash + alive * chance * payoff, alive * (1.0 - chance)
        return cash

    def _dual(self, level: int, states: dict[Key, State]) -> Vector:
        stages, table, path = (
            self._stages[level],
            self._tables[level],
            [states[key] for key in _keys(self._stages[level])],
        )
        martingale, best = np.zeros(path[0].count), np.full(path[0].count, -np.inf)
        for stage in range(1, stages.last + 1):
            martingale += table.increment(
                stage, table.look(stage - 1, path[stage - 1], best)[1], path[stage], np.zeros(0)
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


def bracket_by_levels(problem: Problem, method: Method, greeks: Sequence[GreekName], run: Run) -> Outcome:
    refuse_fixed_paths(method)
    if problem.horizon == 0:
        return expiring_now(problem, method, greeks, run)
    if greeks:
        raise refuse("/method/type", "Levels of exercise dates give no Greeks. Use monte_carlo.")
    setup = Setup.of(problem, method)
    if not setup.knots or setup.asked.upper_bound not in ("auto", "none"):
        needs = "one asset under black_scholes, merton or regime_switching, and `upper_bound` auto or none"
        raise refuse("/method/type", f"Levels of exercise dates need {needs}. Use monte_carlo.")
    while True:  # a short controlled run finds how many dates stand in for an American's, and what they miss
        scout = Attempt(replace(setup, method=method.but(variance_reduction=("control_variate",))), Bias(), (), run)
        if not (finer := scout.start()):
            break
        setup = replace(finer, method=method)
    scouted, top = scout.read(), int(math.log2(sum(time > 0 for time in setup.stages.rights)))
    rungs = []
    for level in range(top + 1):
        integrand = _Level(setup.source(FIRST_STREAM + level), scout.solution, level, top)
        simulation = Simulation(integrand, run, method.confidence)
        simulation.grow_to(2_048)
        rungs.append(Rung(simulation, len(integrand.stages_of(level).rights), FINE, COARSE if level else None))
    stopped_by: StoppedBy
    while True:
        lower, upper = (
            reduce(add, (rung.simulation.read(k, problem.unseen * (k == LOWER and rung is rungs[0])) for rung in rungs))
            for k in (LOWER, UPPER)
        )
        middle = lower if setup.asked.upper_bound == "none" else lower * 0.5 + upper * 0.5
        found = replace(scouted, lower=lower, upper=None if middle is lower else upper, middle=middle)
        found = replace(found, upper=found.upper and upper.moved(max(lower.mean - upper.mean - lower.half_width, 0.0)))
        tolerance, price = method.tolerance(found.price.mean, problem.scale), found.price
        run.report(
            progress_of(run, method, (tolerance / (found.half_width or 1.0)) ** 2), price.mean, price.standard_error
        )
        if lower.half_width <= tolerance and (found.half_width <= tolerance or lower.half_width <= 0.3 * tolerance):
            stopped_by = "tolerance" if found.half_width <= tolerance else "limit"
            break
        if run.expired or (lower.effective_size == 0 and rungs[0].simulation.samples >> 24):
            stopped_by = "max_seconds" if run.expired else "limit"
            break
        reaches = [rung.simulation.read(LOWER, problem.unseen * (rung is rungs[0])).half_width for rung in rungs]
        index, shrink = neediest([rung.simulation for rung in rungs], reaches, min(tolerance, lower.half_width / 1.1))
        rungs[index].simulation.grow_to(rungs[index].simulation.size_for(shrink, most=4))
    details = levels.summary(rungs) | {"exercise_boundary": scout.survey.boundary}
    notices, paths = [*setup.notices(), *levels.checks(rungs)], sum(rung.simulation.paths for rung in rungs)
    return Outcome(
        price,
        *found.ends,
        setup.resolved(),
        paths,
        setup.stages.total_steps,
        stopped_by,
        notices,
        None,
        found.bounds(),
        details,
    )
