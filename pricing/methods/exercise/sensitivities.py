"""Sensitivities with the policy held. An optimal policy need not move with the market, to first order."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pricing.arrays import Vector
from pricing.errors import Notice
from pricing.estimation.interval import SampleMean
from pricing.estimation.levels import Levels
from pricing.estimation.run import Run
from pricing.methods.exercise import greeks
from pricing.methods.exercise.approximation import Approximation
from pricing.methods.exercise.interval import Bracket
from pricing.methods.exercise.setup import Setup
from pricing.methods.exercise.solution import Solution, SolutionSummary
from pricing.methods.exercise.stages import State
from pricing.methods.sensitivities import running
from pricing.methods.sensitivities.adjoint_run import AdjointRun
from pricing.methods.sensitivities.integrand import Adjoints
from pricing.models.inputs import Input
from pricing.models.protocols import HasState
from pricing.paths import Paths, Seeds
from pricing.reduction import pilot
from pricing.reduction.integrand import Tuning
from pricing.request import Method
from pricing.result import Sensitivity
from pricing.risk import soundness
from pricing.risk.accuracy import Measured, SimulatedGreeks
from pricing.risk.adjoint import Rows, check_size
from pricing.risk.input_axes import with_inputs
from pricing.risk.stencils import Axes, Stencils
from pricing.sampling.nets import by_replicate
from pricing.valuation.plan import Plan
from pricing.valuation.problem import Problem

# Bumps keep the martingale, and so are far sharper than a reverse pass. They are used up to this many.
_FEW = 12
# Each bump may have a table of its own, and so many inputs' fit a worker's memory at once.
_BUMPED_TOGETHER = 4


@dataclass(frozen=True, eq=False)
class _Stopped(Adjoints):
    """Each path pays where the policy stops it, and that date stays as it is."""

    solution: Solution | None = None

    @cached_property
    def _policy(self) -> Approximation:
        assert self.solution is not None
        return self.solution.approximation()

    @cached_property
    def path_nanoseconds(self) -> float:
        assert self.solution is not None
        return super().path_nanoseconds + len(self.plans) * self.solution.path_nanoseconds

    def payment_times(self, grid: int) -> Vector:
        assert self.solution is not None
        return self.solution.stages.times

    def seeds(self, paths: Paths, weights: Vector) -> Seeds:
        assert self.solution is not None
        stages, contract, alive = self.solution.stages, self.solution.stages.contract, np.arange(paths.count)
        paid, by_logs = np.zeros((stages.last + 1, paths.count)), np.zeros(paths.logs.shape)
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
            by_logs[row][:, stopping] = sizes * contract.written_on.exposures(state.spots[:, stops])
        return Seeds(paid.sum(axis=0), by_logs, by_replicate(paid * weights))


def split(problem: Problem, inputs: Sequence[Input]) -> tuple[list[Input], list[Input]]:
    """Those for a reverse pass, and those to bump."""
    model, few = problem.model, sum(not own.is_of_surface for own in inputs) <= _FEW
    # The paths of a reverse pass do not keep the variance or the regime that the policy goes by.
    can_follow = problem.horizon and not any(isinstance(asset, HasState) for asset in model.asset_models)
    can_follow = can_follow and soundness.fits_in_memory(model)
    covered = {
        own for own in inputs if can_follow and soundness.has_adjoint(model, own) and (own.is_of_surface or not few)
    }
    by_adjoint, bumped = ([own for own in inputs if (own in covered) == wanted] for wanted in (True, False))
    soundness.check_bumps(bumped, "early exercise under this model has no reverse pass for them")
    check_size(model, by_adjoint)
    return by_adjoint, bumped


@dataclass(frozen=True)
class HeldPolicy:
    """What a bracket came to."""

    setup: Setup
    solution: Solution
    summary: SolutionSummary
    found: Bracket
    levels: Levels
    levels_for: Callable[[Stencils], Levels]

    def _by_adjoint(
        self, inputs: Sequence[Input], axes: Axes, budget: running.Budget, size: float, run: Run
    ) -> list[Measured]:
        problem, asked = self.setup.problem, self.setup.method
        method = Method(seed=asked.seed, sampling=asked.sampling, max_seconds=asked.max_seconds)
        plan = replace(Plan.of(problem, method), grid=self.setup.stages.grid)
        plan, tuning = plan.using(), Tuning(pilot.choose(plan, method, run, conditioning=False)[1].tilt)
        rows = Rows.for_inputs(problem.model, inputs, axes, run)
        adjoint = AdjointRun(
            _Stopped(plan.source(0), plan, tuning, rows=rows, solution=self.solution), None, asked.confidence, run
        )
        adjoint.start(range(1, len(self.levels.corrections) + 1))
        # A boundary that is off by δ loses δ² of value, which lies within the gap. But a path that a move of the market
        # carries over it gains or loses δ, which these slopes leave out.
        doubt = math.sqrt(max(self.found.policy_gap, 0.0) / size)
        found = zip(running.by_adjoint(adjoint, inputs, axes, budget, size, run), inputs, strict=True)
        sizes = ((own, abs(own.value) if number.is_of_surface else own.size) for own, number in found)
        return [replace(own, other_error=math.hypot(own.other_error, doubt * scale)) for own, scale in sizes]

    def sensitivities(self, inputs: Sequence[Input], size: float, run: Run) -> tuple[list[Sensitivity], list[Notice]]:
        problem, method, price = self.setup.problem, self.setup.method, self.found.price
        stages = self.setup.stages
        by_adjoint, bumped = split(problem, inputs)
        corrections = len(self.levels.corrections)
        axes = with_inputs(greeks.axes_for(stages, self.summary, self.setup.has_exact_martingale), problem, inputs)
        budget, held = running.Budget(self.levels, corrections, method, run), list[Measured]()
        with run.sparing(0.5 if bumped else 0.0):
            held += self._by_adjoint(by_adjoint, axes, budget, size, run) if by_adjoint else []
        for first in range(0, len(bumped), _BUMPED_TOGETHER):
            stencils = Stencils({own.pointer: "bump" for own in bumped[first : first + _BUMPED_TOGETHER]}, axes)
            with run.sparing(max(1 - _BUMPED_TOGETHER / (len(bumped) - first), 0.0)):
                bumps = SimulatedGreeks(stencils, self.levels_for, method, run, is_nested=False)
                held += running.by_bumps(bumps, corrections, budget, price, size, run)
        spots = Stencils({own.pointer: "bump" for own in inputs if own.fields == ("spot",)}, axes)
        today = {own.part.name: own for own in greeks.of_exercise_today(spots, stages)} if spots.methods else {}
        exercised = [today.get(own.part.name, Measured(own.part, 0.0, 0.0, size, SampleMean(0.0))) for own in held]
        rates = {own.pointer for own in inputs if {"rate", "dividend_yield"} & set(own.fields)}
        chosen = greeks.chosen(held, exercised, rates, stages, self.summary, self.found)
        return running.written(chosen, inputs, problem.is_certain)
