"""A group's sensitivities. Every trade seeds the same paths, and one reverse pass takes them through the models."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pricing.arrays import Indices, Vector
from pricing.contracts.script import instructions as ops
from pricing.contracts.script.program import Program
from pricing.contracts.script.tape import Smoothing, Tape
from pricing.contracts.script.widths import smoothing_for
from pricing.estimation.interval import SampleMean
from pricing.estimation.levels import Levels
from pricing.estimation.run import Report, Run, Task, between
from pricing.methods.integrands import Prices
from pricing.methods.sensitivities import running
from pricing.methods.sensitivities.adjoint_run import AdjointRun
from pricing.methods.sensitivities.integrand import Adjoints, pilot_paths, width_factor, with_hedges
from pricing.models.base import Model
from pricing.models.inputs import Input
from pricing.paths import Paths, Seeds
from pricing.portfolio.shared.bundle import Member, bundle_in
from pricing.portfolio.shared.columns import levels_of, tuning_for, wide_tile
from pricing.request import Method
from pricing.result import Sensitivity
from pricing.risk import soundness
from pricing.risk.accuracy import Measured, SimulatedGreeks
from pricing.risk.adjoint import Rows, check_size
from pricing.risk.greeks import simulated_axes
from pricing.risk.input_axes import with_inputs
from pricing.risk.stencils import Stencils
from pricing.sampling.nets import REPLICATES
from pricing.valuation.plan import Plan

_PILOTS_A_BLOCK = 4
# For a path, however short the script. Most of it goes on calls from Python.
_TAPE_NANOSECONDS = 100.0
# As timed on books of notes: a reverse pass with its pilots and checks, and the four revaluations of one bump.
_ADJOINT_WORK, _BUMP_WORK = 5.0, 2.5


@dataclass(frozen=True, eq=False)
class _Pilots(Task):
    plan: Plan
    paths: int

    @cached_property
    def _sample(self) -> Paths:
        return pilot_paths(self.plan, tuning_for(self.plan))

    def __call__(self, part: list[tuple[Program, tuple[int, ...]]]) -> list[Smoothing | None]:
        with np.errstate(all="ignore"):
            views = (self._sample.with_logs(self._sample.logs[:, places]) for _, places in part)
            return [
                smoothing_for(own, paths, width_factor(self.paths)) for (own, _), paths in zip(part, views, strict=True)
            ]


def smoothings_of(members: Sequence[Member], plan: Plan, paths: int, run: Run) -> list[Smoothing | None]:
    """None for a trade that a reverse pass would get wrong."""
    programs = [(own.problem.reversible, own.places) for own in members]
    parts = [programs[at : at + _PILOTS_A_BLOCK] for at in range(0, len(programs), _PILOTS_A_BLOCK)]
    return list(run.gather(_Pilots(plan, paths), parts, whole=True))


@dataclass(frozen=True, eq=False)
class _BundleAdjoints(Adjoints):
    """Its `smoothing` has the switches of one trade after another."""

    ties: tuple[frozenset[int], ...] = ()

    @cached_property
    def walks(self) -> bool:
        return False

    @property
    def tile(self) -> int:
        """Each tape takes many calls from Python, whatever its width."""
        return max(super().tile, wide_tile(self.numbers_a_path, ops.LANES))

    @cached_property
    def path_nanoseconds(self) -> float:
        return super().path_nanoseconds + _TAPE_NANOSECONDS * len(self.ties) * len(self.plans)

    @cached_property
    def _payment_times(self) -> Vector:
        return np.unique(np.concatenate([program.payment_times for program in bundle_in(self.plan).programs]))

    @cached_property
    def _tapes(self) -> list[tuple[Tape, Smoothing, Indices]]:
        """Each with the places of its payments among all."""
        assert self.smoothing is not None
        found, first = [], 0
        for program, tied in zip(bundle_in(self.plan).programs, self.ties, strict=True):
            own = slice(first, first := first + len((tape := Tape(program, tied)).switches))
            smoothing = Smoothing(self.smoothing.widths[own], self.smoothing.units[own], tied)
            found.append((tape, smoothing, np.searchsorted(self._payment_times, program.payment_times)))
        return found

    def payment_times(self, grid: int) -> Vector:
        return self._payment_times

    def seeds(self, paths: Paths, weights: Vector) -> Seeds:
        total = Seeds(
            np.zeros(paths.count), np.zeros(paths.logs.shape), np.zeros((self._payment_times.size, REPLICATES))
        )
        paths = (bundle := bundle_in(self.plan)).for_programs(paths)
        for (tape, smoothing, payments), quantity in zip(self._tapes, bundle.quantities, strict=True):
            own = tape.seeds(paths, quantity * weights, smoothing, self.checks, by_logs=total.by_logs)
            total.values[:] += quantity * own.values
            pays = tape.program.pays
            np.add.at(total.by_log_discounts, payments[pays], own.by_log_discounts[pays])
        return total


def _adjoints(plan: Plan, smoothings: Sequence[Smoothing]) -> Adjoints:
    widths, units = np.hstack([(own.widths, own.units) for own in smoothings])
    # A path near a switch counts for its trade's size over that trade's share, and at worst for all trades at once.
    weights = np.array(bundle_in(plan).sizes) + 1e-300
    share = 1 / np.average([1 / own.least_share for own in smoothings], weights=weights)
    smoothing = Smoothing(widths, units, least_share=float(share))
    return _BundleAdjoints(
        plan.source(0), plan, tuning_for(plan), smoothing=smoothing, ties=tuple(own.tied for own in smoothings)
    )


@dataclass(frozen=True)
class Wanted:
    """A group's inputs, by how it gets their slopes."""

    by_adjoint: list[Input]
    bumped: list[Input]

    @classmethod
    def of(cls, model: Model, inputs: Sequence[Input]) -> "Wanted":
        """Refuses more than one run can take."""
        fits = bool(inputs) and soundness.fits_in_memory(model)
        covered = {own for own in inputs if fits and soundness.has_adjoint(model, own)}
        found = cls([own for own in inputs if own in covered], [own for own in inputs if own not in covered])
        soundness.check_bumps(found.bumped, "the model's paths do not move smoothly with them")
        check_size(model, found.by_adjoint)
        return found

    @property
    def work(self) -> float:
        """For progress: as a multiple of a price's on the same paths."""
        return _ADJOINT_WORK * bool(self.by_adjoint) + _BUMP_WORK * len(self.bumped)


def sensitivities(
    plan: Plan,
    smoothings: Sequence[Smoothing],
    wanted: Wanted,
    budget: running.Budget,
    corrections: int,
    value: SampleMean,
    size: float,
    method: Method,
    run: Run,
    report: Report,
) -> list[Sensitivity]:
    """The prices had so many `corrections`. Their total is the `value`, and `size` is that without signs."""
    by_adjoint, bumped, inputs = wanted.by_adjoint, wanted.bumped, wanted.by_adjoint + wanted.bumped
    axes = with_inputs(simulated_axes(plan), plan.problem, inputs)
    found, first_bump = list[Measured](), 1 - _BUMP_WORK * len(bumped) / wanted.work
    if by_adjoint:
        base = replace(
            _adjoints(plan, smoothings), rows=Rows.for_inputs(plan.problem, by_adjoint, axes, run), centre=value.mean
        )
        adjoint = AdjointRun(*with_hedges(base, run), method.confidence, run)
        # Where the dates alone make a fine grid, the last correction would add little but noise.
        adjoint.start(range(1, corrections + 1 - (corrections > 1 and plan.steps >= plan.problem.single_grid_steps)))
        with run.sparing(0.5 if bumped else 0.0):
            found += running.by_adjoint(adjoint, by_adjoint, axes, budget, size, run, between(report, 0, first_bump))
    if bumped:

        def levels_for(stencils: Stencils) -> Levels:
            base = Prices(plan.source(0), plan, tuning_for(plan), stencils=stencils)
            return levels_of(lambda: base, range(1, min(corrections, 2) + 1), method, for_greeks=True)

        bumps = SimulatedGreeks(
            plan.problem, Stencils({own.pointer: "bump" for own in bumped}, axes), levels_for, method, run
        )
        found += running.by_bumps(bumps, corrections, budget, value, size, run, between(report, first_bump, 1))
    return running.written(found, inputs, kinked=False)[0]
