"""The slopes in the market's own numbers, and their sums over lists of those numbers."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.errors import Notice
from pricing.estimation.rule import converge
from pricing.estimation.run import Report, between
from pricing.estimation.simulation import grow, start, work_of
from pricing.measures.adjoint_run import AdjointRun
from pricing.measures.budget import Budget
from pricing.measures.group import Group, Measure
from pricing.measures.reverse_passes import with_hedges
from pricing.measures.slopes import AdjointSlopes, BumpedSlopes
from pricing.models.inputs import Input
from pricing.result import Sensitivity
from pricing.risk import soundness
from pricing.risk.accuracy import Measured
from pricing.risk.adjoint import Rows, doubt_of_fits, slopes_in_inputs
from pricing.risk.input_axes import with_inputs
from pricing.risk.stencils import Stencils
from pricing.risk.sums import doubts_of_sums, lists_among, written
from pricing.sampling.nets import REPLICATES

# The share of the time allowed that is kept from the price: for a reverse pass alone, and if there are bumps.
_ADJOINT_SHARE, _BUMPS_SHARE = 0.25, 0.5
# The work of a reverse pass with its checks, and of one bump, in multiples of a price as timed on books of notes. They
# serve to report progress.
_ADJOINT_WORK, _BUMP_WORK = 5.0, 2.5


def work_of_slopes(by_adjoint: Sequence[Input], bumped: Sequence[Input]) -> float:
    return _ADJOINT_WORK * bool(by_adjoint) + _BUMP_WORK * len(bumped)


class Sensitivities(Measure):
    def __init__(self, inputs: Sequence[Input], least_seconds: float | None = None) -> None:
        """Time is kept back from the price only if the `least_seconds` of the sensitivities are given."""
        self._inputs, self._least_seconds = inputs, least_seconds
        self._adjoint: AdjointRun | None = None
        self._is_planned = False
        self.figures, self.notices = list[Sensitivity](), list[Notice]()
        """`figures` holds the inputs' figures, followed by their sums."""

    def time_to_keep(self, group: Group) -> tuple[float, float]:
        if not self._inputs or self._least_seconds is None:
            return 0.0, 0.0
        return _BUMPS_SHARE if group.adjoint_choice().split(self._inputs)[1] else _ADJOINT_SHARE, self._least_seconds

    def _plan(self, group: Group, paths: float) -> None:
        self._adjoint_inputs, self._bumped_inputs = group.adjoint_choice().split(self._inputs)
        self._axes, self._is_planned = with_inputs(group.axes(), group.problem, self._inputs), True
        if not self._adjoint_inputs:
            return
        if (adjoints := group.adjoints(paths)) is None:
            self._adjoint_inputs, self._bumped_inputs = [], list(self._inputs)
            soundness.check_bumps(self._bumped_inputs, soundness.UNSEEN_JUMP)
            return
        adjoints, known = (
            replace(adjoints, rows=Rows.for_inputs(group.problem, self._adjoint_inputs, self._axes, group.run)),
            None,
        )
        if group.hedges_slopes:
            adjoints, known = with_hedges(replace(adjoints, centre=group.price().mean), group.run)
        self._adjoint = AdjointRun(adjoints, known, group.method.confidence, group.run)

    def carry(self, group: Group, paths: Callable[[], float]) -> None:
        """Let a reverse pass carry the price from its first samples on, if the two have the same paths.

        `paths` gives about how many the price will come to.
        """
        if not self._inputs:
            return
        self._plan(group, paths())
        base, adjoint = group.levels.base, self._adjoint
        is_whole = base.source.samples_for(group.method.paths or base.paths) % REPLICATES == 0
        if adjoint and is_whole and adjoint.integrand.plan is getattr(base.integrand, "plan", None):
            grow({adjoint.base: base.samples}, group.run)
            base.carrier, adjoint.base.shares_with = adjoint.base, base

    def _measure_by_adjoint(self, group: Group, adjoint: AdjointRun, budget: Budget, report: Report) -> list[Measured]:
        """The figures of a reverse pass: one for each input, and one for the part of each list that those inputs make.

        In a list's sum the biases cancel as the noise does, so they are measured on the sum too.
        """
        inputs, model, run = self._adjoint_inputs, group.problem.model, group.run
        lists, parts = lists_among(inputs), [self._axes.component_of(number.pointer, "adjoint") for number in inputs]
        parts += [replace(parts[rows[0]], name=name) for name, rows in lists.items()]

        def converted(rows: Matrix) -> Matrix:
            input_slopes = slopes_in_inputs(rows, adjoint.integrand.rows, model, inputs, run)
            return np.vstack([input_slopes, *(input_slopes[members].sum(axis=0) for members in lists.values())])

        def doubts(values: Vector) -> Vector:
            input_doubts = doubt_of_fits(model, inputs, values[: len(inputs)])
            return np.append(input_doubts, doubts_of_sums(inputs, lists, input_doubts))

        adjoint.base.shares_with = None
        borrows_bias = adjoint.integrand.plan.slopes_borrow_bias
        adjoint.start(range(0) if borrows_bias else group.corrections_for_slopes(), group.levels.extrapolates)
        slopes = AdjointSlopes(group, adjoint, parts, doubts, converted)
        while True:
            budget.spend(slopes.simulations, slopes.noises, report)
            if not (narrow := slopes.narrowing(())) or not run.has_time_for(2e-9 * work_of(slopes.simulations)):
                return slopes.measured()
            narrow()

    def _measure_by_bumps(
        self, group: Group, inputs: Sequence[Input], budget: Budget, report: Report
    ) -> list[Measured]:
        """The figures of these inputs by bumps, on as many corrections as the price came to have."""
        stencils, run = Stencils({number.pointer: "bump" for number in inputs}, self._axes), group.run
        slopes = BumpedSlopes(group, stencils, group.levels_for)
        start(slopes.simulations, run)
        converge(lambda: slopes.new_starts(slopes.measured()), run)
        corrections = len(group.corrections_for_slopes())
        while len(slopes.levels.corrections) < corrections and slopes.levels.can_refine and not run.expired:
            slopes.refine()
        budget.spend(slopes.simulations, slopes.noises, report)
        return slopes.measured()

    def _find(self, group: Group) -> tuple[list[Sensitivity], list[Notice]]:
        if not self._is_planned:
            self._plan(group, group.budget().paths)
        budget, bumped, figures, run = group.budget(), self._bumped_inputs, list[Measured](), group.run
        first_bump = 1 - work_of_slopes((), bumped) / work_of_slopes(self._adjoint_inputs, bumped)
        if self._adjoint:
            with run.sparing(0.5 if bumped else 0.0):
                figures += self._measure_by_adjoint(
                    group, self._adjoint, budget, between(group.report_slopes, 0, first_bump)
                )
        together, report = group.bumped_together or max(len(bumped), 1), between(group.report_slopes, first_bump, 1)
        for first in range(0, len(bumped), together):
            last = min(first + together, len(bumped))
            with run.sparing((len(bumped) - last) / (len(bumped) - first)):
                figures += self._measure_by_bumps(
                    group, bumped[first:last], budget, between(report, first / len(bumped), last / len(bumped))
                )
        return written(
            group.with_unsampled_errors(figures, self._inputs, self._axes), self._inputs, group.problem.is_certain
        )

    def finish(self, group: Group) -> None:
        if self._inputs:
            self.figures, self.notices = group.run.step(partial(self._find, group))
