"""An approximate solution in the small form that travels to workers, and what can be read off it."""

from dataclasses import dataclass

import numpy as np

from pricing.estimation.run import Task
from pricing.methods.exercise.guide import Guide, Guides
from pricing.methods.exercise.regression import Design, Fit, Regression
from pricing.methods.exercise.stages import Stages, State
from pricing.methods.exercise.table import Knots, Table
from pricing.result import BoundaryPoint

_MOST_BOUNDARY_POINTS = 256
_PROBES = 600


@dataclass(frozen=True)
class Solution:
    """A regression decides if there is one. A table gives the martingale if there is one."""

    stages: Stages
    knots: Knots | None
    regression: tuple[Design, Fit] | None

    def guide(self, stages: Stages | None = None) -> Guide:
        stages = stages or self.stages
        table = self.knots and Table(stages, self.knots)
        regression = self.regression and Regression(*self.regression, stages)
        if table and regression:
            return Guides(regression, table)
        guide = table or regression
        assert guide is not None
        return guide

    @property
    def path_nanoseconds(self) -> float:
        design = self.regression and self.regression[0]
        terms = 60 + len(design.terms) * (0.4 if design.basis == "auto" else 8) if design else 0
        return self.stages.step_nanoseconds + self.stages.last * (terms + 10)


@dataclass(frozen=True)
class Survey:
    boundary: list[BoundaryPoint] | None
    slack: float


@dataclass(frozen=True, eq=False)
class Surveyor(Task):
    solution: Solution

    def __call__(self, _part: None) -> list[Survey]:
        stages, guide = self.solution.stages, self.solution.guide()
        table = guide.martingale if isinstance(guide, Guides) else guide
        slack = table.slack if isinstance(table, Table) else 0.0
        return [Survey(self._boundary(guide) if stages.problem.assets == 1 else None, slack)]

    def _boundary(self, guide: Guide) -> list[BoundaryPoint]:
        """Going into the money, the first spot at which the policy exercises."""
        stages, points = self.solution.stages, []
        model, contract, weight = stages.model, stages.contract, float(stages.contract.written_on.scales(1)[0])
        chosen = [k for k, stage in enumerate(stages.all[:-1]) if stage.exercisable]
        thinned = set(chosen[:: -(-len(chosen) // _MOST_BOUNDARY_POINTS) or 1])
        side, states = contract.sign * np.sign(weight), model.starting_state()
        for stage in (k for k in chosen if k in thinned or not stages.widths[k + 1]):
            # A regression says nothing about spots that its paths never reached.
            share = 0.04 + stages.times[stage] / stages.problem.horizon
            reach = stages.remaining_spread(0) * (3.5 * share**0.5 if self.solution.regression else 5.0)
            logs = np.log(model.spots[0]) + stages.log_growth[stage, 0] + side * reach * np.linspace(-1, 1, _PROBES)
            state = State(logs[None], None if states is None else np.full((1, _PROBES), states))
            payoff = stages.payoff(stage, state)
            margin = np.where(payoff > 0, payoff - guide.look(stage, state, payoff)[0], -1e-9)
            if (inside := np.flatnonzero(margin > 1e-9 * stages.problem.scale)).size and (first := inside[0]):
                share = margin[first] / (margin[first] - min(margin[first - 1], 0.0))
                points.append(
                    BoundaryPoint(time=stages.all[stage].time, spot=np.exp(logs[first] - share * (logs[1] - logs[0])))
                )
        if weight and contract.strike / weight > 0:
            points.append(BoundaryPoint(time=contract.expiry, spot=contract.strike / weight))
        return points
