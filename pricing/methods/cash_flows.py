"""A script's present value on each date, and its chance of ending there.

They come from a smaller run beside the price's. Each flow takes the total as a control variate, with the price as its
known mean. So the flows add up to the price exactly, and gain from all that was done to sharpen it.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.contracts.script.program import Program
from pricing.estimation.interval import SampleMean
from pricing.estimation.levels import Levels
from pricing.estimation.run import Run, Task
from pricing.estimation.simulation import Simulation, grow, power_of_two
from pricing.models.draws import Draws
from pricing.reduction.integrand import PlannedIntegrand, Tuning
from pricing.result import CashFlow
from pricing.sampling.nets import REPLICATES
from pricing.valuation.plan import Plan

SHARE_OF_WORK = 1 / 16
"""Of the price's paths. A flow's error is then about four times what a whole run would leave."""
# But this much work is hardly noticed, and may go to them up to the price's own paths.
_FREE_NANOSECONDS = 2e7
_PILOT_STREAM, _STREAMS = 6, 96
_MOST_PILOT_PATHS, _COLUMN_NANOSECONDS = 1_024, 3


@dataclass(frozen=True, eq=False)
class _Flows(PlannedIntegrand):
    """Columns: the total, each flow less its share of that, then each chance of stopping."""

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
        flows, stops = self.program.cash_flows(self.pricers[grid].paths(draws))
        total = flows.sum(axis=0)
        out = np.vstack([total, flows if self.shares is None else flows - np.outer(self.shares, total), stops])
        return out if ratios is None else out * ratios

    def evaluate(self, normals: Matrix) -> Matrix:
        fine, coarse = self.on_grids(normals)
        return fine if coarse is None else fine - coarse


@dataclass(frozen=True, eq=False)
class _Shares(Task):
    """Each flow's slope against the total. They add up to 1."""

    flows: _Flows

    def __call__(self, part: range) -> list[Vector]:
        count = self.flows.program.paying_times.size
        with np.errstate(all="ignore"):
            samples = np.hstack([self.flows.samples(*tile)[: 1 + count] for tile in self.flows.tiles(part)])
            covariances = samples[1:] @ (centred := samples[0] - samples[0].mean())
        varies = np.isfinite(covariances).all() and centred.std() > 1e-6 * abs(samples).max()
        return [covariances / covariances.sum() if varies else (np.arange(count) == count - 1) * 1.0]


def listed(
    program: Program, flows: Sequence[tuple[float, float]], stops: Sequence[tuple[float, float]]
) -> list[CashFlow]:
    """From means and errors on the program's paying times and stopping times."""
    by_time = dict(zip(program.paying_times.tolist(), flows, strict=True))
    stopping = dict(zip(program.stopping_times.tolist(), stops, strict=True))

    def rows() -> Iterator[CashFlow]:
        for time in sorted(by_time | stopping):
            (value, error), (chance, chance_error) = by_time.get(time, (0.0, 0.0)), stopping.get(time, (0.0, 0.0))
            ending = {"stop_probability": min(max(chance, 0.0), 1.0), "stop_probability_error": chance_error}
            yield CashFlow(time=time, estimate=value, standard_error=error, **ending)

    return list(rows())


def cash_flows(
    plan: Plan, tuning: Tuning, price: SampleMean, beside: Levels, confidence: float, run: Run
) -> list[CashFlow]:
    """`beside` are the price's levels."""
    problem, program = plan.problem, plan.problem.program
    assert program is not None
    paying, stopping = program.paying_times.size, program.stopping_times.size
    if paying <= 1 and not stopping:
        return listed(program, [(price.mean, price.standard_error)] * paying, [])
    plain = replace(plan.using(), requested_construction=plan.construction)
    pilot = _Flows(plain.source(_PILOT_STREAM), plain, Tuning(tuning.tilt))
    [shares] = run.gather(_Shares(pilot), [range(Simulation(pilot, confidence, _MOST_PILOT_PATHS).first_size)])

    def simulation(k: int, is_correction: bool = True) -> Simulation | None:
        if is_correction and k not in beside.corrections:
            return None
        source = plain.source(_STREAMS + k if is_correction else _PILOT_STREAM + 1)
        return Simulation(_Flows(source, plain.refined(k), pilot.tuning, is_correction, shares), confidence)

    base = simulation(0, is_correction=False)
    assert base is not None
    indices = range(min(beside.corrections, default=0), max(beside.corrections, default=-1) + 1)
    levels = Levels(base, problem.bias_order, simulation, indices, beside.extrapolates)
    pairs = list(zip(levels.simulations, beside.simulations, strict=True))
    grow({own: max(min(own.first_size, other.samples) // REPLICATES, 1) * REPLICATES for own, other in pairs}, run)
    if not run.expired:
        share = max(SHARE_OF_WORK, _FREE_NANOSECONDS / sum(own.sample_cost * other.paths for own, other in pairs))
        grow({own: power_of_two(min(share, 1.0) * other.paths, REPLICATES, other.paths) for own, other in pairs}, run)

    def read(column: int, unseen: float) -> tuple[float, float]:
        found = levels.read(base.read_extra(column, unseen, jumps=True), column)
        return found.value.mean, math.hypot(found.value.standard_error, found.bias_bound, found.value.allowance / 2)

    residuals = [read(column, problem.unseen if paying > 1 else 0.0) for column in range(paying)]
    flows = [
        (mean + share * price.mean, math.hypot(error, share * price.standard_error))
        for (mean, error), share in zip(residuals, shares.tolist(), strict=True)
    ]
    return listed(program, flows, [read(paying + column, float(not problem.is_certain)) for column in range(stopping)])
