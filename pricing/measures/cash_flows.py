"""A script's present value on each date, its chance of ending there, and its life and its state when it ends.

They come from a smaller run beside the price's. Each flow takes the total as a control variate, with the price as its
known mean. So the flows add up to the price exactly, and gain from all that was done to sharpen it.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain, count, pairwise, repeat, zip_longest

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.contracts.script.certainty import certain_flows
from pricing.contracts.script.program import Itemised, Program, Sample
from pricing.contracts.script.stress import ranges_of_finals
from pricing.estimation.interval import SampleMean, total_error
from pricing.estimation.levels import Levels
from pricing.estimation.run import Task
from pricing.estimation.simulation import Integrand, Simulation, grow, power_of_two
from pricing.measures.group import Group, Measure
from pricing.measures.listing import Listing, listed
from pricing.models.draws import Draws
from pricing.reduction.integrand import Tuning
from pricing.reduction.walking import WalkingIntegrand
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


# A number of the state may be a placeholder such as 1e300, whose moments would overflow. It is cut off at this size.
LARGEST_FINAL = 1e60


@dataclass(frozen=True)
class Centring:
    """What a pilot found of one program."""

    shares: Vector
    """[flow]: its slope against the total."""
    finals: Vector
    """About the means of the random final figures. They are taken off, or a tilt's weights would make them noisy."""


Flows = Callable[[int, int | None, list[Centring] | None], Integrand]
"""What gives `columns`: from a stream, a correction's index or None for the base grid, and each payer's centring."""


def needs_paths(program: Program) -> bool:
    """If not, the price is its only cash flow, and its end is known."""
    return program.paying_times.size > 1 or program.stopping_times.size > 0 or bool(program.final_slots)


def rows_of(found: Itemised) -> Matrix:
    return np.vstack([found.flows, found.stops, found.finals.clip(-LARGEST_FINAL, LARGEST_FINAL)])


def columns(found: Itemised, centring: Centring | None) -> Matrix:
    """The total; each flow less its share of that; each chance of stopping; and the final figures.

    With choices, the `stops` are followed by the chances of stopping by one.
    """
    total, rows = found.flows.sum(axis=0), rows_of(found)
    if centring:
        rows[: len(found.flows)] -= np.outer(centring.shares, total)
        rows[len(rows) - len(found.finals) :] -= centring.finals[:, None]
    return np.vstack([total, rows])


def on_sample(program: Program, sample: Sample) -> Itemised:
    """For a script that needs no policy."""
    found = program.cash_flows(sample)
    if not program.side:
        return found
    return found._replace(stops=np.vstack([found.stops, found.stops * (program.hindsight(sample) > 0)]))


@dataclass(frozen=True, eq=False)
class _PlannedFlows(WalkingIntegrand):
    programs: tuple[Program, ...] = ()
    centrings: list[Centring] | None = None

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
        by_program = zip_longest(self.programs, self.centrings or ())
        out = np.vstack([columns(on_sample(own, own.sample(paths)), centring) for own, centring in by_program])
        return out if ratios is None else out * ratios

    @cached_property
    def _walkers(self) -> list[Walker]:
        return self.walkers(self.programs, itemises=True)

    def _of_walk(self, totals: Matrix) -> Matrix:
        by_program = np.split(totals, self._walkers[0].last_outputs[:-1])
        each = zip_longest(self.programs, by_program, self.centrings or ())
        return np.vstack([columns(program.itemised(rows), centring) for program, rows, centring in each])

    def evaluate(self, normals: Matrix) -> Matrix:
        if not self.walks:
            fine, coarse = self.on_grids(normals)
            return fine if coarse is None else fine - coarse
        noise, ratios = self.tilted_noise(normals)
        fine, coarse = self.walked(self._walkers, noise, None)
        change = self._of_walk(fine) if coarse is None else self._of_walk(fine) - self._of_walk(coarse)
        return change if ratios is None else change * ratios


def planned_flows(plan: Plan, tuning: Tuning, programs: Sequence[Program]) -> Flows:
    plain, tilted = replace(plan.using(), requested_construction=plan.construction), Tuning(tuning.tilt)

    def flows(stream: int, k: int | None, centrings: list[Centring] | None) -> Integrand:
        return _PlannedFlows(
            plain.source(stream), plain.refined(k or 0), tilted, k is not None, tuple(programs), centrings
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
    """Bounds on what else each flow, chance and final figure may be off by."""

    @property
    def counts(self) -> tuple[int, int, int]:
        """Of its flows, of its chances, and of its random final figures."""
        program = self.program
        return (
            program.paying_times.size,
            program.stopping_times.size * (2 if program.side else 1),
            len(program.final_slots),
        )

    def without_paths(self) -> Listing:
        return listed(self.program, [(self.price.mean, self.price.standard_error)] * self.counts[0], [], [])

    def read(self, levels: Levels, first: int, centring: Centring) -> Listing:
        """Its total is in the `first` column."""
        (paying, ends, _), price = self.counts, self.price

        def read(column: int, unseen: float, centre: float = 0.0) -> tuple[float, float]:
            found = levels.read(levels.base.read_extra(first + column, unseen, jumps=True), first + column)
            of_policy = 0.0 if self.doubts is None else self.doubts[column]
            return centre + found.value.mean, total_error(found.value.standard_error, found.bias_bound, of_policy)

        sizes = self.unseen * ~certain_flows(self.program) * (paying > 1)
        residuals = [read(column, unseen) for column, unseen in enumerate(sizes.tolist())]
        values = [
            (mean + share * price.mean, math.hypot(error, share * price.standard_error))
            for (mean, error), share in zip(residuals, centring.shares.tolist(), strict=True)
        ]
        chances = [read(paying + column, float(self.unseen > 0)) for column in range(ends)]
        ranges = ranges_of_finals(self.program).clip(max=LARGEST_FINAL) * (self.unseen > 0)
        finals = list(map(read, count(paying + ends), ranges.tolist(), centring.finals.tolist()))
        return listed(self.program, values, chances, finals)


def _shares_of(samples: Matrix) -> Vector:
    """Each flow's slope against the total, which is the first row. They add up to 1."""
    covariances = samples[1:] @ (centred := samples[0] - samples[0].mean())
    if np.isfinite(covariances).all() and centred.std() > 1e-6 * abs(samples).max():
        return np.asarray(covariances / covariances.sum())
    last_paid = np.flatnonzero(samples[1:].any(axis=1)).max(initial=0)
    return (np.arange(len(covariances)) == last_paid) * 1.0


@dataclass(frozen=True, eq=False)
class _Pilot(Task):
    flows: Integrand
    rows: list[tuple[slice, slice]]
    """For each program: those of its total and flows, and those of its final figures."""

    def __call__(self, part: range) -> list[Centring]:
        with np.errstate(all="ignore"):
            tiles = (self.flows.samples(*tile) for tile in self.flows.tiles(part))
            kept = [[(rows[flows].copy(), rows[finals].copy()) for flows, finals in self.rows] for rows in tiles]
            by_program = (map(np.hstack, zip(*of_tiles, strict=True)) for of_tiles in zip(*kept, strict=True))
            return [Centring(_shares_of(flows), finals.mean(axis=1)) for flows, finals in by_program]


def simulated_listings(group: Group, payers: Sequence[Payer], flows: Flows, sizes: Sequence[int]) -> list[Listing]:
    """The `sizes` are the samples that the price took on each level."""
    beside, confidence, run = group.levels, group.method.confidence, group.run
    if not any(needs_paths(payer.program) for payer in payers):
        return [payer.without_paths() for payer in payers]
    pilot, firsts = flows(_PILOT_STREAM, None, None), np.cumsum([0, *(1 + sum(own.counts) for own in payers)]).tolist()
    rows = [
        (slice(first, first + 1 + payer.counts[0]), slice(end - payer.counts[2], end))
        for (first, end), payer in zip(pairwise(firsts), payers, strict=True)
    ]
    most = power_of_two(_PILOT_NANOSECONDS / pilot.path_nanoseconds, REPLICATES, _MOST_PILOT_PATHS)
    centrings = run.gather(_Pilot(pilot, rows), [range(Simulation(pilot, confidence, most).first_size)])

    def correction(k: int) -> Simulation | None:
        return Simulation(flows(_STREAMS + k, k, centrings), confidence) if k in beside.corrections else None

    base = Simulation(flows(_PILOT_STREAM + 1, None, centrings), confidence)
    indices = range(min(beside.corrections, default=0), max(beside.corrections, default=-1) + 1)
    levels = Levels(base, beside.order, correction, indices, beside.extrapolates)
    samples = dict(zip(levels.simulations, chain(sizes, repeat(REPLICATES)), strict=False))
    grow({own: max(min(own.first_size, size) // REPLICATES, 1) * REPLICATES for own, size in samples.items()}, run)
    if not run.expired:
        paths = {own: size * beside.base.source.paths_a_sample for own, size in samples.items()}
        work = sum(own.sample_cost * size for own, size in paths.items())
        share = min(max(SHARE_OF_WORK, max(group.free_flows_nanoseconds, _FREE_NANOSECONDS) / work), 1.0)
        grow({own: power_of_two(share * size, REPLICATES, size) for own, size in paths.items()}, run)
    return [payer.read(levels, first, own) for payer, first, own in zip(payers, firsts, centrings, strict=False)]


class CashFlows(Measure):
    def __init__(self, least_seconds: float = 0.0) -> None:
        self._least_seconds, self.found = least_seconds, list[Listing]()
        """For each of the group's payers."""

    def time_to_keep(self, group: Group) -> tuple[float, float]:
        program = group.problem.reporting_program
        return SHARE_OF_WORK if program and needs_paths(program) else 0.0, self._least_seconds

    def finish(self, group: Group) -> None:
        if listing := group.payers():
            self.found = group.run.step(partial(simulated_listings, group, *listing, group.levels.sizes))
