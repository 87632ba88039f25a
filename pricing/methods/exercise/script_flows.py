"""The cash flows of a script under its policy, and the chance that the choice is made on each date."""

from dataclasses import dataclass

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.contracts.script.program import Itemised, Sample
from pricing.estimation.interval import SampleMean
from pricing.estimation.run import Run, Task
from pricing.estimation.simulation import power_of_two
from pricing.estimation.unseen import USUAL_CONFIDENCE, rare_chance
from pricing.measures import cash_flows
from pricing.methods.exercise.interval import Bracket
from pricing.methods.exercise.lower import OnGrids
from pricing.methods.exercise.script_stages import GAIN_MOMENT, REGISTERS, ScriptStages
from pricing.methods.exercise.setup import Setup
from pricing.methods.exercise.solution import Solution
from pricing.paths import RatePaths
from pricing.sampling.bridges import furthest

_DOUBT_STREAM = 11
_WHOLE_PATH_NUMBERS = 2e6
# A life shorter than this many years is rounding.
_NO_TIME = 1e-9


@dataclass(frozen=True, eq=False)
class _Flows(OnGrids):
    """A script's cash flows under its policy, in the columns of `cash_flows.columns`."""

    centrings: list[cash_flows.Centring] | None = None
    takes_today: bool = False

    @property
    def valuations(self) -> float:
        """Every path goes on to the end, and the script is run twice."""
        return 1.5

    @property
    def tile(self) -> int:
        """The number of paths in a tile, which is limited because whole paths are kept."""
        return min(super().tile, power_of_two(_WHOLE_PATH_NUMBERS / self.grids[0].normals_a_path, 64, 4_096))

    def walk(self, stages: ScriptStages, normals: Matrix) -> tuple[Sample, Matrix, Matrix]:
        """Walk whole paths, and return the script's sample of them with the moments and the margins of the offers.

        Both are [stage, path]. A margin is by how much the policy prefers the offer, and is nan where there is no
        offer.
        """
        policy, state = self.solution.approximation(stages), stages.today(normals.shape[1])
        logs, (moments, margins) = [state.logs[None]], np.full((2, stages.last + 1, state.count), np.nan)
        extremes = {direction: [state.logs[None].copy()] for direction in stages.problem.needs.watches}
        rates: RatePaths | None = None
        if self.takes_today:
            margins[0] = np.inf
        moments[0] = state.ledger[GAIN_MOMENT]
        for stage in range(1, stages.last + 1):
            state, moved = stages.advance(stage, state, state.ledger[REGISTERS:], stages.normals_of(stage, normals))
            rates = rates.followed_by(moved.rates) if rates and moved.rates else moved.rates
            if stages.all[stage].dividend is not None:  # the spot after a dividend replaces the row before
                logs[-1] = logs[-1][:-1]
            logs.append(np.hstack(moved.logs)[-max(stages.step_counts[stage], 1) :])
            for direction, by_stage in extremes.items():
                by_stage[-1][-1] = furthest(by_stage[-1][-1], moved.extremes[direction][0], direction)
                by_stage += [moved.extremes[direction][1:]] * bool(stages.step_counts[stage])
            if stages.all[stage].exercisable:
                moments[stage], margins[stage] = state.ledger[GAIN_MOMENT], stages.margins(stage, state, policy)
        whole = {direction: np.concatenate(by_stage) for direction, by_stage in extremes.items()}
        return stages.sample(stages.reporting_program, np.concatenate(logs), whole, rates), moments, margins

    @staticmethod
    def flows(stages: ScriptStages, sample: Sample, moments: Matrix, takes: Matrix) -> Itemised:
        """Return the cash flows if each path takes the first offer that `takes` marks.

        The rows of all stops are followed by rows for the stops that were chosen.
        """
        program, first = stages.reporting_program, takes & (np.cumsum(takes, axis=0) == 1)
        itemised = program.cash_flows(sample, np.where(first, moments, 0.0).sum(axis=0))
        chooses = np.zeros_like(itemised.stops)
        for stage in np.flatnonzero(first.any(axis=1)).tolist():
            chooses[np.searchsorted(program.stopping_times, stages.all[stage].time)] = first[stage]
        return itemised._replace(stops=np.vstack([itemised.stops, chooses]))

    def on_grid(self, grid: int, normals: Matrix) -> Matrix:
        stages = self.grids[grid]
        assert isinstance(stages, ScriptStages)
        sample, moments, margins = self.walk(stages, normals)
        itemised = self.flows(stages, sample, moments, margins >= 0)
        return cash_flows.columns(itemised, self.centrings[0] if self.centrings else None)


@dataclass(frozen=True)
class Doubts:
    """How far figures under the policy may lie from those under the best one."""

    flows: Vector
    """The doubt about each flow, chance and final figure, in the order of `cash_flows.columns`."""
    life: float
    """The doubt about the mean time from the first choice to the end, as a share of that time."""


@dataclass(frozen=True, eq=False)
class _DoubtsTask(Task):
    """Finds the `Doubts` that a gap leaves.

    A wrong decision loses its margin, and all such losses lie within the gap. So we move every boundary by as much as
    the gap could pay for, one way and then the other, and see what changes.
    """

    flows: _Flows
    unseen: float
    """The share of paths that may decide wrongly without any having shown in the gap."""
    is_undecided: bool
    """Whether today's choice may be the wrong one."""

    def __call__(self, gap: float) -> list[Doubts]:
        flows, stages = self.flows, self.flows.solution.stages
        assert isinstance(stages, ScriptStages)
        with np.errstate(all="ignore"):
            sample, moments, margins = flows.walk(stages, flows.sampler.normals(0, flows.tile))
        takes, first_choice = margins >= 0, next((time for time in stages.rights if time > 0), 0.0)
        sizes = np.sort(abs(margins[(np.cumsum(takes, axis=0) == takes) & np.isfinite(margins)]))
        # Half of the decisions near a boundary lie on the side that the boundary moves to.
        affordable = int(np.searchsorted(np.cumsum(sizes) / 2, gap * flows.tile, side="right"))
        nearest = sizes[: max(affordable, int(2 * self.unseen * flows.tile))]
        reach, means, lives = nearest.max(initial=0.0) * (not stages.problem.is_certain), [], []
        for move in (0.0, reach, -reach):
            itemised = flows.flows(stages, sample, moments, margins >= move)
            means.append(cash_flows.rows_of(itemised).mean(axis=1))
            cut_short = stages.times[-1] - stages.program.stopping_times.clip(first_choice)
            lives.append(stages.times[-1] - first_choice - cut_short @ itemised.stops[: cut_short.size].mean(axis=1))
        life = max(abs(moved_life - lives[0]) for moved_life in lives) / max(*lives, _NO_TIME)
        doubts = abs(np.array(means) - means[0]).max(axis=0)
        if self.is_undecided:  # the whole difference is then one error
            takes[0] = not flows.takes_today
            other = cash_flows.rows_of(flows.flows(stages, sample, moments, takes)).mean(axis=1)
            doubts = np.maximum(doubts, 2 * abs(other - means[0]))
        return [Doubts(doubts, float(life))]


def doubts_of(setup: Setup, solution: Solution, bracket: Bracket, gap: SampleMean, samples: int, run: Run) -> Doubts:
    """Return the doubts that `gap` leaves about a script's figures. `samples` is the size of the gap's sample."""
    flows = _Flows(setup.source(_DOUBT_STREAM), solution, 0, None, bracket.exercises_today)
    [doubts] = run.gather(
        _DoubtsTask(flows, rare_chance(USUAL_CONFIDENCE, samples) if samples else 0.0, bracket.is_undecided),
        [max(gap.mean, 0.0) + 2 * gap.standard_error],
    )
    assert isinstance(doubts, Doubts)
    return doubts


def policy_flows(setup: Setup, solution: Solution, takes_today: bool) -> cash_flows.Flows:
    return lambda stream, doublings, centrings: _Flows(
        setup.source(stream), solution, doublings or 0, centrings, takes_today
    )
