"""A script's present value on each date, and its chance of ending there.

They come from a smaller run beside the price's. Each flow takes the total as a control variate, with the price as its
known mean. So the flows add up to the price exactly, and gain from all that was done to sharpen it.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.contracts.script.program import Program, Sample
from pricing.estimation.interval import SampleMean
from pricing.estimation.levels import Levels
from pricing.estimation.run import Run, Task
from pricing.estimation.simulation import Integrand, Simulation, grow, power_of_two
from pricing.models.draws import Draws
from pricing.reduction.integrand import PlannedIntegrand, Tuning
from pricing.result import CashFlow
from pricing.sampling.nets import REPLICATES
from pricing.valuation.plan import Plan
from pricing.valuation.problem import Problem

SHARE_OF_WORK = 1 / 16
"""Of the price's paths. A flow's error is then about four times what a whole run would leave."""
# But this much work is hardly noticed, and may go to them up to the price's own paths.
_FREE_NANOSECONDS = 2e7
_PILOT_STREAM, _STREAMS = 6, 96
_MOST_PILOT_PATHS, _COLUMN_NANOSECONDS = 1_024, 3


Flows = Callable[[int, int | None, Vector | None], Integrand]
"""What gives `columns`: from a stream, the index of a correction or None for the base grid, and the shares."""


def columns(flows: Matrix, ends: Matrix, shares: Vector | None) -> Matrix:
    """The total; each flow less its share of that; each chance of stopping; and with choices, of stopping by one."""
    total = flows.sum(axis=0)
    return np.vstack([total, flows if shares is None else flows - np.outer(shares, total), ends])


def on_sample(program: Program, sample: Sample) -> tuple[Matrix, Matrix]:
    """The flows and the ends of a script that needs no policy."""
    flows, stops = program.cash_flows(sample)
    return flows, np.vstack([stops, stops * (program.hindsight(sample) > 0)]) if program.side else stops


@dataclass(frozen=True, eq=False)
class _PlannedFlows(PlannedIntegrand):
    shares: Vector | None = None

    @property
    def program(self) -> Program:
        assert self.plan.problem.program is not None
        return self.plan.problem.program

    @property
    def numbers_a_path(self) -> float:
        return max(super().numbers_a_path, self.program.flow_count)

    @cached_property
    def path_nanoseconds(self) -> float:
        return super().path_nanoseconds + _COLUMN_NANOSECONDS * self.program.flow_count

    def on_grid(self, grid: int, draws: Draws, ratios: Vector | None) -> Matrix:
        out = columns(*on_sample(self.program, self.program.sample(self.pricers[grid].paths(draws))), self.shares)
        return out if ratios is None else out * ratios

    def evaluate(self, normals: Matrix) -> Matrix:
        fine, coarse = self.on_grids(normals)
        return fine if coarse is None else fine - coarse


def planned_flows(plan: Plan, tuning: Tuning) -> Flows:
    plain, tilted = replace(plan.using(), requested_construction=plan.construction), Tuning(tuning.tilt)
    return lambda stream, k, shares: _PlannedFlows(
        plain.source(stream), plain.refined(k or 0), tilted, k is not None, shares
    )


@dataclass(frozen=True, eq=False)
class _Shares(Task):
    """Each flow's slope against the total. They add up to 1."""

    flows: Integrand
    count: int

    def __call__(self, part: range) -> list[Vector]:
        with np.errstate(all="ignore"):
            samples = np.hstack([self.flows.samples(*tile)[: 1 + self.count] for tile in self.flows.tiles(part)])
            covariances = samples[1:] @ (centred := samples[0] - samples[0].mean())
        if np.isfinite(covariances).all() and centred.std() > 1e-6 * abs(samples).max():
            return [covariances / covariances.sum()]
        last_paid = np.flatnonzero(samples[1:].any(axis=1)).max(initial=0)
        return [(np.arange(self.count) == last_paid) * 1.0]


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


def cash_flows(
    problem: Problem,
    flows: Flows,
    price: SampleMean,
    beside: Levels,
    confidence: float,
    run: Run,
    doubts: Vector | None = None,
) -> list[CashFlow]:
    """`beside` are the price's levels. `doubts` bound what else each flow and chance may be off by."""
    program = problem.program
    assert program is not None
    paying, ends = program.paying_times.size, program.stopping_times.size * (2 if program.side else 1)
    if paying <= 1 and not ends:
        return listed(program, [(price.mean, price.standard_error)] * paying, [])
    pilot = flows(_PILOT_STREAM, None, None)
    [shares] = run.gather(_Shares(pilot, paying), [range(Simulation(pilot, confidence, _MOST_PILOT_PATHS).first_size)])

    def correction(k: int) -> Simulation | None:
        return Simulation(flows(_STREAMS + k, k, shares), confidence) if k in beside.corrections else None

    base = Simulation(flows(_PILOT_STREAM + 1, None, shares), confidence)
    indices = range(min(beside.corrections, default=0), max(beside.corrections, default=-1) + 1)
    levels = Levels(base, problem.bias_order, correction, indices, beside.extrapolates)
    pairs = list(zip(levels.simulations, beside.simulations, strict=True))
    grow({own: max(min(own.first_size, other.samples) // REPLICATES, 1) * REPLICATES for own, other in pairs}, run)
    if not run.expired:
        share = max(SHARE_OF_WORK, _FREE_NANOSECONDS / sum(own.sample_cost * other.paths for own, other in pairs))
        grow({own: power_of_two(min(share, 1.0) * other.paths, REPLICATES, other.paths) for own, other in pairs}, run)

    def read(column: int, unseen: float) -> tuple[float, float]:
        found = levels.read(base.read_extra(column, unseen, jumps=True), column)
        bounds = found.value.allowance, 0.0 if doubts is None else doubts[column]
        return found.value.mean, math.hypot(found.value.standard_error, found.bias_bound, math.hypot(*bounds) / 2)

    residuals = [read(column, problem.unseen if paying > 1 else 0.0) for column in range(paying)]
    values = [
        (mean + share * price.mean, math.hypot(error, share * price.standard_error))
        for (mean, error), share in zip(residuals, shares.tolist(), strict=True)
    ]
    return listed(program, values, [read(paying + column, float(not problem.is_certain)) for column in range(ends)])
