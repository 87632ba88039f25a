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
"""Cash flows get this share of the price's paths. A flow's error is then about four times a whole run's."""
# This much work is hardly noticed, so the cash flows may take it, up to as many paths as the price had.
_FREE_NANOSECONDS = 2e7
_PILOT_STREAM, _STREAMS = 6, 96
# Each program takes function calls from Python, so a tile of several programs may be up to this many times as large.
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
    """[flow]: the slope of the flow's regression on the total."""
    finals: Vector
    """About the means of the random final figures. They are taken off, or a tilt's weights would make them noisy."""


Flows = Callable[[int, int | None, list[Centring] | None], Integrand]
"""Makes an integrand of `columns` from a stream, a correction's index (None for the base) and the payers' centrings."""


def needs_paths(program: Program) -> bool:
    """Whether the cash flows must be simulated. If not, the price is the only cash flow, and the end is known."""
    return program.paying_times.size > 1 or program.stopping_times.size > 0 or bool(program.final_slots)


def rows_of(itemised: Itemised) -> Matrix:
    return np.vstack([itemised.flows, itemised.stops, itemised.finals.clip(-LARGEST_FINAL, LARGEST_FINAL)])


def columns(itemised: Itemised, centring: Centring | None) -> Matrix:
    """The total; each flow less its share of that; each chance of stopping; and the final figures.

    With choices, the `stops` are followed by the chances of stopping by one.
    """
    total, rows = itemised.flows.sum(axis=0), rows_of(itemised)
    if centring:
        rows[: len(itemised.flows)] -= np.outer(centring.shares, total)
        rows[len(rows) - len(itemised.finals) :] -= centring.finals[:, None]
    return np.vstack([total, rows])


def on_sample(program: Program, sample: Sample) -> Itemised:
    """The cash flows, stops and final figures on each path of the sample, for a script that needs no policy."""
    itemised = program.cash_flows(sample)
    if not program.side:
        return itemised
    return itemised._replace(stops=np.vstack([itemised.stops, itemised.stops * (program.hindsight(sample) > 0)]))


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
        samples = np.vstack(
            [columns(on_sample(program, program.sample(paths)), centring) for program, centring in by_program]
        )
        return samples if ratios is None else samples * ratios

    @cached_property
    def _walkers(self) -> list[Walker]:
        return self.walkers(self.programs, itemises=True)

    def _columns_from(self, totals: Matrix) -> Matrix:
        by_program = np.split(totals, self._walkers[0].last_outputs[:-1])
        parts = zip_longest(self.programs, by_program, self.centrings or ())
        return np.vstack([columns(program.itemised(rows), centring) for program, rows, centring in parts])

    def evaluate(self, normals: Matrix) -> Matrix:
        if not self.walks:
            fine, coarse = self.on_grids(normals)
            return fine if coarse is None else fine - coarse
        noise, ratios = self.tilted_noise(normals)
        fine, coarse = self.walked(self._walkers, noise, None)
        change = self._columns_from(fine) if coarse is None else self._columns_from(fine) - self._columns_from(coarse)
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
    """A program whose cash flows are listed. Its `columns` come after those of the payer before."""

    program: Program
    price: SampleMean
    unseen: float
    """What a kind of path that has not yet come up is taken to pay, as in `Problem.unseen`."""
    doubts: Vector | None = None
    """Bounds on what else each flow, chance and final figure may be off by."""

    @property
    def counts(self) -> tuple[int, int, int]:
        """How many flows, chances of stopping and random final figures the program has."""
        program = self.program
        return (
            program.paying_times.size,
            program.stopping_times.size * (2 if program.side else 1),
            len(program.final_slots),
        )

    def without_paths(self) -> Listing:
        return listed(self.program, [(self.price.mean, self.price.standard_error)] * self.counts[0], [], [])

    def read(self, levels: Levels, first: int, centring: Centring) -> Listing:
        """The program's listing, from levels that have its total in the `first` column."""
        (paying, ends, _), price = self.counts, self.price

        def read(column: int, unseen: float, centre: float = 0.0) -> tuple[float, float]:
            figure = levels.read(levels.base.read_extra(first + column, unseen, jumps=True), first + column)
            policy_doubt = 0.0 if self.doubts is None else self.doubts[column]
            return centre + figure.value.mean, total_error(figure.value.standard_error, figure.bias_bound, policy_doubt)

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


def _flow_shares(samples: Matrix) -> Vector:
    """The slope of each flow's regression on the total, which is the first row. The slopes add up to 1."""
    covariances = samples[1:] @ (centred := samples[0] - samples[0].mean())
    if np.isfinite(covariances).all() and centred.std() > 1e-6 * abs(samples).max():
        return np.asarray(covariances / covariances.sum())
    last_paid = np.flatnonzero(samples[1:].any(axis=1)).max(initial=0)
    return (np.arange(len(covariances)) == last_paid) * 1.0


@dataclass(frozen=True, eq=False)
class _Pilot(Task):
    flows: Integrand
    rows: list[tuple[slice, slice]]
    """For each program: the rows of its total and flows, and the rows of its final figures."""

    def __call__(self, part: range) -> list[Centring]:
        with np.errstate(all="ignore"):
            tiles = (self.flows.samples(*tile) for tile in self.flows.tiles(part))
            kept = [[(rows[flows].copy(), rows[finals].copy()) for flows, finals in self.rows] for rows in tiles]
            by_program = (map(np.hstack, zip(*of_tiles, strict=True)) for of_tiles in zip(*kept, strict=True))
            return [Centring(_flow_shares(flows), finals.mean(axis=1)) for flows, finals in by_program]


def simulated_listings(group: Group, payers: Sequence[Payer], flows: Flows, sizes: Sequence[int]) -> list[Listing]:
    """Each payer's listing, from a run beside the price's.

    The `sizes` are the samples that the price took on each level.
    """
    price_levels, confidence, run = group.levels, group.method.confidence, group.run
    if not any(needs_paths(payer.program) for payer in payers):
        return [payer.without_paths() for payer in payers]
    pilot = flows(_PILOT_STREAM, None, None)
    firsts = np.cumsum([0, *(1 + sum(payer.counts) for payer in payers)]).tolist()
    rows = [
        (slice(first, first + 1 + payer.counts[0]), slice(end - payer.counts[2], end))
        for (first, end), payer in zip(pairwise(firsts), payers, strict=True)
    ]
    most = power_of_two(_PILOT_NANOSECONDS / pilot.path_nanoseconds, REPLICATES, _MOST_PILOT_PATHS)
    centrings = run.gather(_Pilot(pilot, rows), [range(Simulation(pilot, confidence, most).first_size)])

    def correction(k: int) -> Simulation | None:
        return Simulation(flows(_STREAMS + k, k, centrings), confidence) if k in price_levels.corrections else None

    base = Simulation(flows(_PILOT_STREAM + 1, None, centrings), confidence)
    indices = range(min(price_levels.corrections, default=0), max(price_levels.corrections, default=-1) + 1)
    levels = Levels(base, price_levels.order, correction, indices, price_levels.extrapolates)
    samples = dict(zip(levels.simulations, chain(sizes, repeat(REPLICATES)), strict=False))
    grow(
        {level: max(min(level.first_size, size) // REPLICATES, 1) * REPLICATES for level, size in samples.items()}, run
    )
    if not run.expired:
        paths = {level: size * price_levels.base.source.paths_a_sample for level, size in samples.items()}
        work = sum(level.sample_cost * size for level, size in paths.items())
        share = min(max(SHARE_OF_WORK, max(group.free_flows_nanoseconds, _FREE_NANOSECONDS) / work), 1.0)
        grow({level: power_of_two(share * size, REPLICATES, size) for level, size in paths.items()}, run)
    return [
        payer.read(levels, first, centring) for payer, first, centring in zip(payers, firsts, centrings, strict=False)
    ]


class CashFlows(Measure):
    def __init__(self, least_seconds: float = 0.0) -> None:
        self._least_seconds, self.listings = least_seconds, list[Listing]()
        """The listing of each of the group's payers."""

    def time_to_keep(self, group: Group) -> tuple[float, float]:
        program = group.problem.reporting_program
        return SHARE_OF_WORK if program and needs_paths(program) else 0.0, self._least_seconds

    def finish(self, group: Group) -> None:
        if listing := group.payers():
            self.listings = group.run.step(partial(simulated_listings, group, *listing, group.levels.sizes))
