"""A script's present value on each date, and its chance of ending there.

They come from a smaller run beside the price's. Each flow takes the total as a control variate, with the price as its
known mean. So the flows add up to the price exactly, and gain from all that was done to sharpen it.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import zip_longest

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.contracts.script.certainty import certain_flows
from pricing.contracts.script.program import Program, Sample
from pricing.estimation.interval import SampleMean, total_error
from pricing.estimation.levels import Levels
from pricing.estimation.run import Task
from pricing.estimation.simulation import Integrand, Simulation, grow, power_of_two
from pricing.measures.group import Group, Measure
from pricing.models.draws import Draws
from pricing.reduction.integrand import Tuning
from pricing.reduction.walking import WalkingIntegrand
from pricing.result import CashFlow
from pricing.sampling.nets import REPLICATES
from pricing.simulation.walker import Walker
from pricing.valuation.plan import Plan

SHARE_OF_WORK = 1 / 16
"""Of the price's paths. A flow's error is then about four times what a whole run would leave."""
# But this much work is hardly noticed, and may go to them up to the price's own paths.
_FREE_NANOSECONDS = 2e7
_PILOT_STREAM, _STREAMS = 6, 96
# Each program takes calls from Python, so the tile of several may be up to this many times as large.
_MOST_WIDENING = 16
# The pilot is one block, so it has fewer paths where they would take longer than this.
_MOST_PILOT_PATHS, _PILOT_NANOSECONDS = 1_024, 1e8
_COLUMN_NANOSECONDS = 3


Flows = Callable[[int, int | None, list[Vector] | None], Integrand]
"""What gives `columns`: from a stream, the index of a correction or None for the base grid, and each payer's shares."""


def needs_paths(program: Program) -> bool:
    """If not, the price is its only cash flow."""
    return program.paying_times.size > 1 or program.stopping_times.size > 0


def columns(flows: Matrix, ends: Matrix, shares: Vector | None) -> Matrix:
    """The total; each flow less its share of that; each chance of stopping; and with choices, of stopping by one."""
    total = flows.sum(axis=0)
    return np.vstack([total, flows if shares is None else flows - np.outer(shares, total), ends])


def on_sample(program: Program, sample: Sample) -> tuple[Matrix, Matrix]:
    """The flows and the ends of a script that needs no policy."""
    flows, stops = program.cash_flows(sample)
    return flows, np.vstack([stops, stops * (program.hindsight(sample) > 0)]) if program.side else stops


@dataclass(frozen=True, eq=False)
class _PlannedFlows(WalkingIntegrand):
    programs: tuple[Program, ...] = ()
    shares: list[Vector] | None = None

    @property
    def _columns(self) -> int:
        return sum(program.flow_count for program in self.programs)

    @property
    def numbers_a_path(self) -> float:
        return max(super().numbers_a_path, self._columns / min(len(self.programs), _MOST_WIDENING))

    @cached_property
    def path_nanoseconds(self) -> float:
        return super().path_nanoseconds + _COLUMN_NANOSECONDS * self._columns

    def on_grid(self, grid: int, draws: Draws, ratios: Vector | None) -> Matrix:
        paths = self.pricers[grid].paths(draws)
        by_program = zip_longest(self.programs, self.shares or ())
        out = np.vstack([columns(*on_sample(own, own.sample(paths)), shares) for own, shares in by_program])
        return out if ratios is None else out * ratios

    @cached_property
    def _walkers(self) -> list[Walker]:
        return self.walkers(self.programs, itemises=True)

    def evaluate(self, normals: Matrix) -> Matrix:
        if not self.walks:
            fine, coarse = self.on_grids(normals)
            return fine if coarse is None else fine - coarse
        totals, rows = self.walked_change(self._walkers, *self.tilted_noise(normals)), []
        for program, shares in zip_longest(self.programs, self.shares or ()):
            flows, stops, totals = np.split(totals, [program.paying_times.size, program.flow_count])
            rows.append(columns(flows, stops, shares))
        return np.vstack(rows)


def planned_flows(plan: Plan, tuning: Tuning, programs: Sequence[Program]) -> Flows:
    plain, tilted = replace(plan.using(), requested_construction=plan.construction), Tuning(tuning.tilt)

    def flows(stream: int, k: int | None, shares: list[Vector] | None) -> Integrand:
        return _PlannedFlows(
            plain.source(stream), plain.refined(k or 0), tilted, k is not None, tuple(programs), shares
        )

    return flows


@dataclass(frozen=True)
class Payer:
    """A program whose `columns` come after those of the one before."""

    program: Program
    price: SampleMean
    unseen: float
    """As `Problem.unseen`."""
    doubts: Vector | None = None
    """Bounds on what else each flow and chance may be off by."""

    @property
    def counts(self) -> tuple[int, int]:
        """Of its flows, and of its chances."""
        return self.program.paying_times.size, self.program.stopping_times.size * (2 if self.program.side else 1)

    def without_paths(self) -> list[CashFlow]:
        return listed(self.program, [(self.price.mean, self.price.standard_error)] * self.counts[0], [])

    def read(self, levels: Levels, first: int, shares: Vector) -> list[CashFlow]:
        """Its total is in the `first` column."""
        (paying, ends), price = self.counts, self.price

        def read(column: int, unseen: float) -> tuple[float, float]:
            found = levels.read(levels.base.read_extra(first + column, unseen, jumps=True), first + column)
            of_policy = 0.0 if self.doubts is None else self.doubts[column]
            return found.value.mean, total_error(found.value.standard_error, found.bias_bound, of_policy)

        sizes = self.unseen * ~certain_flows(self.program) * (paying > 1)
        residuals = [read(column, unseen) for column, unseen in enumerate(sizes.tolist())]
        values = [
            (mean + share * price.mean, math.hypot(error, share * price.standard_error))
            for (mean, error), share in zip(residuals, shares.tolist(), strict=True)
        ]
        return listed(self.program, values, [read(paying + column, float(self.unseen > 0)) for column in range(ends)])


def _shares_of(samples: Matrix) -> Vector:
    """Each flow's slope against the total, which is the first row. They add up to 1."""
    covariances = samples[1:] @ (centred := samples[0] - samples[0].mean())
    if np.isfinite(covariances).all() and centred.std() > 1e-6 * abs(samples).max():
        return np.asarray(covariances / covariances.sum())
    last_paid = np.flatnonzero(samples[1:].any(axis=1)).max(initial=0)
    return (np.arange(len(covariances)) == last_paid) * 1.0


@dataclass(frozen=True, eq=False)
class _Shares(Task):
    flows: Integrand
    rows: list[slice]
    """Of each program's total and flows."""

    def __call__(self, part: range) -> list[Vector]:
        with np.errstate(all="ignore"):
            tiles = (self.flows.samples(*tile) for tile in self.flows.tiles(part))
            by_program = zip(*([samples[own].copy() for own in self.rows] for samples in tiles), strict=True)
            return [_shares_of(np.hstack(own)) for own in by_program]


def listed(
    program: Program, flows: Sequence[tuple[float, float]], ends: Sequence[tuple[float, float]]
) -> list[CashFlow]:
    """From means and errors in the order of `columns`."""
    times = program.stopping_times.tolist()
    by_time = dict(zip(program.paying_times.tolist(), flows, strict=True))
    chances = {"stop_probability": dict(zip(times, ends[: len(times)], strict=True))}
    if program.side:
        chances["exercise_probability"] = dict(zip(times, ends[len(times) :], strict=True))

    def row(time: float) -> CashFlow:
        (value, error), ending = by_time.get(time, (0.0, 0.0)), dict[str, float]()
        for name, own in chances.items():
            chance, ending[f"{name}_error"] = own.get(time, (0.0, 0.0))
            ending[name] = min(max(chance, 0.0), 1.0)
        return CashFlow(time=time, estimate=value, standard_error=error, **ending)

    return [row(time) for time in sorted({*by_time, *times})]


def _simulated(group: Group, payers: Sequence[Payer], flows: Flows) -> list[list[CashFlow]]:
    beside, confidence, run = group.levels, group.method.confidence, group.run
    if not any(needs_paths(payer.program) for payer in payers):
        return [payer.without_paths() for payer in payers]
    pilot, firsts = flows(_PILOT_STREAM, None, None), np.cumsum([0, *(1 + sum(own.counts) for own in payers)]).tolist()
    rows = [slice(first, first + 1 + payer.counts[0]) for first, payer in zip(firsts, payers, strict=False)]
    most = power_of_two(_PILOT_NANOSECONDS / pilot.path_nanoseconds, REPLICATES, _MOST_PILOT_PATHS)
    shares = run.gather(_Shares(pilot, rows), [range(Simulation(pilot, confidence, most).first_size)])

    def correction(k: int) -> Simulation | None:
        return Simulation(flows(_STREAMS + k, k, shares), confidence) if k in beside.corrections else None

    base = Simulation(flows(_PILOT_STREAM + 1, None, shares), confidence)
    indices = range(min(beside.corrections, default=0), max(beside.corrections, default=-1) + 1)
    levels = Levels(base, beside.order, correction, indices, beside.extrapolates)
    pairs = list(zip(levels.simulations, beside.simulations, strict=True))
    grow({own: max(min(own.first_size, other.samples) // REPLICATES, 1) * REPLICATES for own, other in pairs}, run)
    if not run.expired:
        free = max(group.free_flows_nanoseconds, _FREE_NANOSECONDS) / sum(
            own.sample_cost * other.paths for own, other in pairs
        )
        share = min(max(SHARE_OF_WORK, free), 1.0)
        grow({own: power_of_two(share * other.paths, REPLICATES, other.paths) for own, other in pairs}, run)
    return [payer.read(levels, first, own) for payer, first, own in zip(payers, firsts, shares, strict=False)]


class CashFlows(Measure):
    def __init__(self, least_seconds: float = 0.0) -> None:
        self._least_seconds, self.found = least_seconds, list[list[CashFlow]]()
        """For each of the group's payers."""

    def time_to_keep(self, group: Group) -> tuple[float, float]:
        program = group.problem.program
        return SHARE_OF_WORK if program and needs_paths(program) else 0.0, self._least_seconds

    def finish(self, group: Group) -> None:
        if listing := group.payers():
            self.found = group.run.step(partial(_simulated, group, *listing))
