"""Sensitivities with the policy held: which are bumped, and what each gets of the run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from pricing.errors import Notice
from pricing.estimation.levels import Levels
from pricing.estimation.run import Run
from pricing.methods.exercise import greeks
from pricing.methods.exercise.adjoints import FEW_INPUTS, stopped_adjoints
from pricing.methods.exercise.interval import Bracket
from pricing.methods.exercise.setup import Setup
from pricing.methods.exercise.solution import Solution, SolutionSummary
from pricing.methods.sensitivities import running
from pricing.methods.sensitivities.adjoint_run import AdjointRun
from pricing.methods.sensitivities.integrand import Adjoints
from pricing.models.inputs import Input
from pricing.models.protocols import HasState
from pricing.result import Sensitivity
from pricing.risk import soundness
from pricing.risk.accuracy import Measured, SimulatedGreeks
from pricing.risk.adjoint import Rows, check_size
from pricing.risk.input_axes import with_inputs
from pricing.risk.stencils import Axes, Stencils
from pricing.valuation.problem import Problem

# Each bump may have a table of its own, and so many inputs' fit a worker's memory at once.
_BUMPED_TOGETHER = 4


def split(problem: Problem, inputs: Sequence[Input]) -> tuple[list[Input], list[Input]]:
    """Those for a reverse pass, and those to bump."""
    model, few = (
        problem.model,
        sum(not own.is_of_surface for own in inputs) <= FEW_INPUTS and problem.contract.is_continuous(),
    )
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
        self, adjoints: Adjoints, inputs: Sequence[Input], axes: Axes, budget: running.Budget, size: float, run: Run
    ) -> list[Measured]:
        rows = Rows.for_inputs(self.setup.problem, inputs, axes, run)
        adjoint = AdjointRun(replace(adjoints, rows=rows), None, self.setup.method.confidence, run)
        adjoint.start(range(1, len(self.levels.corrections) + 1))
        return running.by_adjoint(adjoint, inputs, axes, budget, size, run)

    def _with_doubt(self, own: Measured, number: Input) -> Measured:
        scale = abs(own.value) if number.is_of_surface else own.size
        return greeks.with_boundary_doubt(own, scale, number.fields != ("spot",), self.found)

    def sensitivities(self, inputs: Sequence[Input], size: float, run: Run) -> tuple[list[Sensitivity], list[Notice]]:
        problem, method, price = self.setup.problem, self.setup.method, self.found.price
        stages = self.setup.stages
        by_adjoint, bumped = split(problem, inputs)
        adjoints = stopped_adjoints(self.setup, self.solution, self.levels.base.paths, run) if by_adjoint else None
        if by_adjoint and not adjoints:
            soundness.check_bumps(bumped := list(inputs), soundness.UNSEEN_JUMP)
        corrections = len(self.levels.corrections)
        axes = with_inputs(greeks.axes_for(stages, self.summary, self.setup.has_exact_martingale), problem, inputs)
        budget, held = running.Budget(self.levels, corrections, method, run), list[Measured]()
        with run.sparing(0.5 if bumped else 0.0):
            held += self._by_adjoint(adjoints, by_adjoint, axes, budget, size, run) if adjoints else []
        for first in range(0, len(bumped), _BUMPED_TOGETHER):
            stencils = Stencils({own.pointer: "bump" for own in bumped[first : first + _BUMPED_TOGETHER]}, axes)
            with run.sparing(max(1 - _BUMPED_TOGETHER / (len(bumped) - first), 0.0)):
                bumps = SimulatedGreeks(problem, stencils, self.levels_for, method, run)
                held += running.by_bumps(bumps, corrections, budget, price, size, run)
        numbers = {own.pointer: own for own in inputs}
        held = [self._with_doubt(own, numbers[own.part.name]) for own in held]
        # A script may pay later what is chosen today.
        felt = (own for own in inputs if own.fields == ("spot",) or (problem.program and own.place[0] == "rate"))
        today = Stencils({own.pointer: "bump" for own in felt}, axes)
        rates = {own.pointer for own in inputs if {"rate", "dividend_yield"} & set(own.fields)}
        chosen = greeks.chosen(held, today, rates, stages, self.summary, self.found)
        return running.written(chosen, inputs, problem.is_certain)
