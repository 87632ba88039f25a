"""Reverse passes with the policy held. An optimal policy need not move with the market, to first order."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pricing.arrays import Vector
from pricing.contracts.script.tape import tape_of
from pricing.estimation.run import Run
from pricing.measures.choice import AdjointChoice
from pricing.measures.reverse_passes import Adjoints, smoothing_of
from pricing.methods.exercise import scattered
from pricing.methods.exercise.approximation import Approximation
from pricing.methods.exercise.regression import Regression
from pricing.methods.exercise.script_policy import PolicyOnPaths
from pricing.methods.exercise.script_stages import ScriptStages
from pricing.methods.exercise.setup import Setup
from pricing.methods.exercise.solution import Solution
from pricing.methods.exercise.stages import State
from pricing.paths import Paths, PayoffAdjoints
from pricing.reduction import pilot
from pricing.reduction.integrand import Tuning
from pricing.request import Method
from pricing.sampling.nets import by_replicate
from pricing.valuation.plan import Plan


@dataclass(frozen=True, eq=False)
class _Stopped(Adjoints):
    """A reverse pass in which each path pays where the policy stops it, and that stopping date is held fixed."""

    solution: Solution | None = None

    @cached_property
    def _policy(self) -> Approximation:
        assert self.solution is not None
        return self.solution.approximation()

    @cached_property
    def _policy_of_branches(self) -> Approximation:
        assert self.solution is not None and self.solution.design and self.solution.fit
        return Regression(self.solution.design, self.solution.fit, self.solution.stages, keeps_in_range=True)

    @cached_property
    def path_nanoseconds(self) -> float:
        assert self.solution is not None
        return super().path_nanoseconds + len(self.plans) * self.solution.path_nanoseconds

    @property
    def numbers_a_path(self) -> float:
        assert self.solution is not None
        return max(super().numbers_a_path, scattered.numbers_a_path(self.solution.stages))

    def payment_times(self, grid: int) -> Vector:
        assert self.solution is not None
        return super().payment_times(grid) if self.plan.problem.program else self.solution.stages.times

    def payoff_adjoints(self, paths: Paths, weights: Vector) -> PayoffAdjoints:
        assert self.solution is not None
        if isinstance(stages := self.solution.stages, ScriptStages) and (smoothing := self.smoothing):
            choices = PolicyOnPaths(stages, self._policy, self._policy_of_branches, paths)
            return tape_of(stages.program, smoothing.tied).payoff_adjoints(
                paths, weights, smoothing, self.checks, choices
            )
        contract, alive = stages.contract, np.arange(paths.count)
        paid, log_adjoints = np.zeros((stages.last + 1, paths.count)), np.zeros(paths.logs.shape)
        for stage, row in enumerate(paths.rows(stages.times).tolist()):
            if not stages.all[stage].exercisable or not alive.size:
                continue
            row -= stage < stages.last and stages.all[stage + 1].dividend is not None
            payoff = stages.payoff(stage, state := State(paths.logs[row].take(alive, axis=1)))
            stops = payoff > 0
            if stage < stages.last:
                stops &= payoff >= self._policy.continuation(stage, state, payoff)[0]
            stopping, alive = alive[stops], alive[~stops]
            paid[stage, stopping], sizes = payoff[stops], contract.sign * stages.discounts[stage] * weights[stopping]
            log_adjoints[row][:, stopping] = sizes * contract.written_on.exposures(state.spots[:, stops])
        return PayoffAdjoints(paid.sum(axis=0), log_adjoints, by_replicate(paid * weights))


def _plain(method: Method) -> Method:
    return Method(seed=method.seed, sampling=method.sampling, max_seconds=method.max_seconds)


def _plan_of(setup: Setup) -> Plan:
    return replace(Plan.of(setup.problem, _plain(setup.method)), grid=setup.stages.grid)


def adjoint_choice_of(setup: Setup) -> AdjointChoice:
    return AdjointChoice(_plan_of(setup).using(), holds_policy=True)


def stopped_adjoints(setup: Setup, solution: Solution, paths: float, run: Run) -> Adjoints | None:
    """Return a reverse pass that is smoothed for about this many `paths`, and has no `rows` yet.

    Return None if a script has discontinuities that a reverse pass would miss.
    """
    plan, is_script = _plan_of(setup), setup.problem.program is not None
    plan, tuning = plan.using(), Tuning(pilot.choose(plan, _plain(setup.method), run, conditioning=False)[1].tilt)
    smoothing = smoothing_of(plan, tuning, paths, run) if is_script else None
    return (
        None
        if is_script and not smoothing
        else _Stopped(plan.source(0), plan, tuning, smoothing=smoothing, solution=solution)
    )
