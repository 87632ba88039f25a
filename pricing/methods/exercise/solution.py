"""An approximate solution in the small form that travels to workers, and what can be read off it."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pricing.arrays import Vector
from pricing.estimation.run import Task
from pricing.methods.exercise import date_limit
from pricing.methods.exercise.approximation import Approximation, HoldToExpiry, PolicyAndMartingale
from pricing.methods.exercise.between_dates import BetweenDates
from pricing.methods.exercise.knots import Knots
from pricing.methods.exercise.quadrature import QuadratureTable
from pricing.methods.exercise.regression import Design, Fit, Regression
from pricing.methods.exercise.script_stages import ScriptStages
from pricing.methods.exercise.stages import Stages, State
from pricing.methods.exercise.table import Table
from pricing.models.protocols import HasState
from pricing.result import BoundaryPoint

_MOST_BOUNDARY_POINTS = 256
_PROBES = 600
# The noise of a hedged call or put is taken as this share of the spot's remaining deviation.
_HEDGED_NOISE = 0.25
# A script's noise is measured, but lies in few paths, such as knocked-in ones. So the noise counts this many times.
_TAIL_FACTOR = 2.0
# The boundary is sought within this many deviations. A regression says nothing where its paths never went.
_TABLE_DEVIATIONS, _REGRESSION_DEVIATIONS = 5.0, 3.5


# Both bounds, every level and the boundary share one table in each worker.
@lru_cache(maxsize=2)
def _solved(stages: Stages, knots: Knots, convolves: bool) -> Table | QuadratureTable:
    return (Table if convolves else QuadratureTable)(stages, knots)


@dataclass(frozen=True)
class Solution:
    """A regression, a table or both. With both, the regression decides and the table gives the martingale."""

    stages: Stages
    knots: Knots | None
    convolves: bool
    design: Design | None
    fit: Fit | None = None

    @property
    def has_date_limit(self) -> bool:
        """Whether tables measure what an American's dates lose."""
        is_exact = self.convolves and not self.design
        return is_exact and self.stages.is_american and len(self.stages.rights) > date_limit.FEWEST_DATES

    def _table(self, stages: Stages) -> Approximation | None:
        if self.knots is None:
            return None
        table = _solved(self.stages, self.knots, self.convolves)
        if isinstance(table, QuadratureTable):
            return table.under(stages)
        # A convolution's martingale is a martingale only under the dynamics that it was solved for, which a move of the
        # spot leaves alone.
        return table if stages.shift.moves_only_spots else Table(stages, self.knots)

    def approximation(self, stages: Stages | None = None) -> Approximation:
        """Return the approximation on the solution's stages, or on those stages shifted or with more steps."""
        table = self._table(stages := stages or self.stages)
        if self.design is None or self.fit is None:
            return table or HoldToExpiry()
        regression = Regression(self.design, self.fit, stages)
        return PolicyAndMartingale(regression, table) if table else regression

    def inner_noise(self, stage: int) -> float:
        """Return a generous estimate of the deviation of one hedged path's value from this stage on."""
        stages = self.stages
        if self.design and self.design.survey and self.fit:
            return _TAIL_FACTOR * float(self.fit.noises[min(stage, stages.last - 1)])
        return float(_HEDGED_NOISE * stages.remaining_deviation(stage) * stages.problem.scale * stages.discounts[stage])

    @property
    def _states(self) -> int:
        asset = self.stages.problem.asset
        return asset.state_nodes(self.stages.problem.horizon).size if isinstance(asset, HasState) else 1

    @property
    def path_nanoseconds(self) -> float:
        """The cost of one path through all stages. Like the costs below, it is a fit to timings on one core."""
        design, a_stage = self.design, 10.0
        if design:
            a_stage += 60 + 6 * self.stages.problem.assets + len(design.terms) * (0.4 if design.basis == "auto" else 8)
        elif self.knots and not self.convolves:
            a_stage += 100 if self._states > 1 else 40
        return self.stages.step_nanoseconds + self.stages.last * a_stage

    @property
    def tile_nanoseconds(self) -> float:
        """What Python's calls add to the walk of a tile, however few its paths."""
        return self.stages.last * (8e4 if self.convolves and not self.design else 2e5)

    def table_nanoseconds(self, revaluations: int) -> float:
        if not self.knots:
            return 0.0
        a_knot = 60 * (1 + 0.6 * revaluations) if self.convolves else 500 if self._states > 1 else 3_000
        tables = 1 + (date_limit.work_in_tables(self.stages) if self.has_date_limit else 0.0)
        return tables * self.stages.last * self._states * self.knots.count * a_knot

    def first_nanoseconds(self, revaluations: int) -> float:
        """Return the cost of the tables, and of the fewest paths of both bounds and of the corrections."""
        walks = 1 + (1 + revaluations) * (3 if self.stages.problem.bias_order else 1)
        return self.table_nanoseconds(revaluations) + walks * (self.tile_nanoseconds + 512 * self.path_nanoseconds)


@dataclass(frozen=True)
class SolutionSummary:
    boundary: list[BoundaryPoint] | None
    slack: float
    unhedged: tuple[float, ...] = ()
    """Shares of each rare event's chance that a convolution's martingale leaves to the sample."""
    early_choices: tuple[tuple[float, float], ...] = ()
    """The time of each early choice, and the move that turns it; see `ScriptStages.distances_to_early_choices`."""


@dataclass(frozen=True, eq=False)
class TabledCarry(Task):
    """Finds what the payoff of between_dates.py adds to a table's value today."""

    solution: Solution

    def __call__(self, _part: None) -> float:
        stages, knots, convolves = self.solution.stages, self.solution.knots, self.solution.convolves
        between_dates = BetweenDates(stages)
        assert knots is not None

        def payoff(stage: int, state: State) -> Vector:
            return between_dates.payoff(stage, state, stages.payoff(stage, state))

        tables = (Table if convolves else QuadratureTable)(stages, knots, payoff), _solved(stages, knots, convolves)
        more, less = (table.continuation(0, stages.today(1), np.zeros(1))[0][0] for table in tables)
        return max(float(more - less), 0.0)


@dataclass(frozen=True, eq=False)
class SummaryTask(Task):
    solution: Solution

    def __call__(self, _part: None) -> list[SolutionSummary]:
        stages, approximation = self.solution.stages, self.solution.approximation()
        table = approximation.martingale if isinstance(approximation, PolicyAndMartingale) else approximation
        has_one_boundary = stages.problem.assets == 1 and not (stages.problem.program or stages.model.random_rates)
        boundary = self._boundary(approximation) if has_one_boundary else None
        if isinstance(table, Table):
            return [SolutionSummary(boundary, table.slack, tuple(table.unhedged))]
        early = stages.distances_to_early_choices(approximation) if isinstance(stages, ScriptStages) else ()
        return [SolutionSummary(boundary, 0.0, early_choices=tuple(early))]

    def _boundary(self, approximation: Approximation) -> list[BoundaryPoint]:
        """Return, by date, the first spot at which the policy exercises, going into the money."""
        stages, points = self.solution.stages, []
        model, contract, weight = stages.model, stages.contract, float(stages.contract.written_on.scales(1)[0])
        chosen = [k for k, stage in enumerate(stages.all[:-1]) if stage.exercisable]
        thinned = set(chosen[:: -(-len(chosen) // _MOST_BOUNDARY_POINTS) or 1])
        side, asset = contract.sign * np.sign(weight), stages.problem.asset
        states = asset.starting_state() if isinstance(asset, HasState) else None
        for stage in (k for k in chosen if k in thinned or not stages.widths[k + 1]):
            share = 0.04 + stages.times[stage] / stages.problem.horizon
            reach = stages.remaining_deviation(0) * (
                _REGRESSION_DEVIATIONS * share**0.5 if self.solution.design else _TABLE_DEVIATIONS
            )
            logs = np.log(model.spots[0]) + stages.log_growth[stage, 0] + side * reach * np.linspace(-1, 1, _PROBES)
            state = State(logs[None], None if states is None else np.full((1, _PROBES), states))
            payoff = stages.payoff(stage, state)
            margin = np.where(payoff > 0, payoff - approximation.continuation(stage, state, payoff)[0], -1e-9)
            if (inside := np.flatnonzero(margin > 1e-9 * stages.problem.scale)).size and (first := inside[0]):
                share = margin[first] / (margin[first] - min(margin[first - 1], 0.0))
                points.append(
                    BoundaryPoint(time=stages.all[stage].time, spot=np.exp(logs[first] - share * (logs[1] - logs[0])))
                )
        if weight and contract.strike / weight > 0:
            points.append(BoundaryPoint(time=contract.expiry, spot=contract.strike / weight))
        return points
