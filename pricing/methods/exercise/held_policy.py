"""Changes in value under today's exercise policy, for moves of the market that are too small to need a new one.

The best policy is a stationary point of the value, so holding it still costs only the square of a move. That cost is
measured on the same paths, by also following the policy with all its boundaries moved each way.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pricing.arrays import Matrix
from pricing.estimation.interval import ERRORS_IN_A_BOUND, ERRORS_IN_A_SURE_BOUND, SampleMean
from pricing.estimation.run import Run
from pricing.estimation.simulation import Simulation, grow, power_of_two
from pricing.market.dates import NO_TIME
from pricing.methods.exercise.approximation import Approximation
from pricing.methods.exercise.lower import SolvedIntegrand
from pricing.methods.exercise.regression import Fit
from pricing.methods.exercise.script_features import Survey
from pricing.methods.exercise.setup import Setup
from pricing.methods.exercise.solution import Solution
from pricing.methods.exercise.stages import Stages
from pricing.models.joining import factors
from pricing.models.shift import Shift
from pricing.request import Method
from pricing.valuation.problem import Problem

_STREAM = 15
# Each stage of a tile takes many calls from Python, which would outweigh the work of fewer paths than a block's.
_FIRST_PATHS, _PATHS_A_BLOCK = 4_096, 2_048
# A regression is fitted on paths within about 3.5 deviations, so a spot that moves by this many stays among them.
_MOST_DEVIATIONS = 2.0
_VALUE, _SLOPE, _LOSS = range(_COLUMNS := 3)
"""The columns of each market.

They are the value under the policy; its slope in the place of the boundaries, for a move of one margin; and what such a
move loses if the boundaries are in the best place.
"""


@dataclass(frozen=True)
class Policy:
    """A regression in the form that a checkpoint can hold, with what is known of its price."""

    method: Method
    dates: int
    effort: int
    survey: Survey | None
    fit: Fit
    gap: float
    """The gap between the bounds on today's price, and so the most that this policy loses to the best one."""
    margin: float
    """The amount by which the value of holding on is raised and lowered, to move the boundaries."""
    step_bias: float
    """A bound on the step bias of the base grid; see `Extrapolation.whole_bias`."""

    @classmethod
    def of(cls, setup: Setup, solution: Solution, gap: float, price: SampleMean, step_bias: float) -> "Policy | None":
        """Return the solution's policy, or None if it cannot be held or a table finds a new policy as quickly."""
        if solution.fit is None or solution.knots or setup.stages.rights[0] <= NO_TIME or not price.variance:
            return None
        # Decisions within this margin are then many enough to be counted, and few enough to lie near the boundaries.
        margin = math.sqrt(gap * math.sqrt(price.variance))
        return cls(setup.method, setup.dates, setup.effort, setup.survey, solution.fit, gap, margin, step_bias)


def _followed(stages: Stages, policy: Approximation, normals: Matrix, margin: float) -> Matrix:
    """Return [_VALUE | _SLOPE | _LOSS, path], for the side that chooses.

    The policy and its two copies with moved boundaries are followed side by side until all three have stopped.
    """
    state, paths = stages.today(normals.shape[1]), np.arange(normals.shape[1])
    memo, losses = policy.continuation(0, state, stages.payoff(0, state))[1], np.zeros(paths.size)
    values, holds_on = np.zeros((3, paths.size)) + stages.paid(state), np.ones((3, paths.size), bool)
    for stage in range(1, stages.last + 1):
        step_normals = stages.normals_of(stage, normals).take(paths, axis=1)
        state = stages.step(stage, state, step_normals)
        hedged, payoff = (
            stages.paid(state) - policy.increment(stage, memo, state, step_normals),
            stages.payoff(stage, state),
        )
        holding, memo = policy.continuation(stage, state, payoff) if stage < stages.last else (payoff, memo)
        stops = np.array([stages.stops(stage, state, payoff, holding + move) for move in (-margin, 0.0, margin)])
        values[:, paths] += holds_on * (hedged + stops * payoff)
        # A wrong decision loses |payoff - holding|, and each move of the boundaries turns half of the near decisions.
        losses[paths] += (holds_on[1] & (stops[0] != stops[2])) * abs(payoff - holding) / 2
        holds_on &= ~stops
        if not (kept := np.flatnonzero(holds_on.any(axis=0))).size:
            break
        state, paths, holds_on, memo = state.take(kept), paths[kept], holds_on[:, kept], memo.take(kept, axis=1)
    return np.array([values[1], (values[2] - values[0]) / 2, losses])


@dataclass(frozen=True, eq=False)
class _Changes(SolvedIntegrand):
    """The changes from today's market to each moved one, on the same paths.

    Each market has three columns: the holder's change in value, the change in the slope, and the mean of its loss and
    today's. The last column is today's slope.
    """

    markets: tuple[Stages, ...]
    margin: float

    @property
    def path_nanoseconds(self) -> float:
        return (1 + len(self.markets)) * self.solution.path_nanoseconds

    @property
    def least_block(self) -> int:
        return min(self.tile, _PATHS_A_BLOCK)

    @cached_property
    def _policies(self) -> list[Approximation]:
        return [self.solution.approximation(stages) for stages in self.markets]

    def evaluate(self, normals: Matrix) -> Matrix:
        today, rows = _followed(self.solution.stages, self.approximation, normals, self.margin), []
        for stages, policy in zip(self.markets, self._policies, strict=True):
            moved = _followed(stages, policy, normals, self.margin)
            change = stages.side * (moved[_VALUE] - today[_VALUE])
            rows += [change, moved[_SLOPE] - today[_SLOPE], (moved[_LOSS] + today[_LOSS]) / 2]
        return np.array([*rows, today[_SLOPE]])


class HeldPolicy:
    def __init__(self, policy: Policy, problem: Problem) -> None:
        """The `problem` is the one that the policy was found for."""
        self._policy, self._problem = policy, problem
        self._setup = Setup(problem, policy.method, policy.dates, effort=policy.effort, survey=policy.survey)
        self._solution = self._setup.with_fit(policy.fit)

    @property
    def path_nanoseconds(self) -> float:
        return self._solution.path_nanoseconds

    def stages_in(self, moved: Problem, roll: float) -> Stages | None:
        """Return the stages in a market `roll` years on, or None if the policy or the normals do not suit it."""
        stages, today, model = self._solution.stages, self._problem.model, moved.model
        if (first_choice := stages.rights[0]) <= roll + NO_TIME or factors(model) != factors(today):
            return None
        if (abs(np.log(model.spots / today.spots)) > _MOST_DEVIATIONS * today.deviation(first_choice)).any():
            return None
        in_market = replace(stages, shift=Shift(roll=roll), moved=moved)
        return in_market if in_market.keeps_its_course else None

    def changes(
        self, markets: Sequence[Stages], tolerance: float, most_paths: float, run: Run
    ) -> tuple[list[SampleMean], int]:
        """Return the change in value in each market, and the number of paths that were run.

        Each change's interval allows for what a new policy might gain.
        """
        integrand = _Changes(self._setup.source(_STREAM), self._solution, tuple(markets), self._policy.margin)
        simulation = Simulation(integrand, self._policy.method.confidence)
        grow({simulation: _FIRST_PATHS}, run)
        widest = max(simulation.read(_COLUMNS * place).half_width for place in range(len(markets)))
        needed_paths = 2 * simulation.samples * (widest / tolerance) ** 2
        if not run.expired:
            grow({simulation: power_of_two(min(needed_paths, most_paths), _FIRST_PATHS, 1 << 22)}, run)
        return [self._read(simulation, _COLUMNS * place) for place in range(len(markets))], simulation.samples

    def _read(self, simulation: Simulation, first: int) -> SampleMean:
        """Return the change in value in the market whose columns start at `first`, adjusted for a better policy.

        With the boundaries moved by x margins, a value gains slope × x - loss × x², and at best slope² / 4 loss. That
        gain is added in both markets. The best policy would move each date's boundary separately, which is taken to
        gain as much again at most. Today's boundaries may also be √(gap / loss) off, which tilts the change.
        """
        change, loss = simulation.read(first + _SLOPE), simulation.read(first + _LOSS).mean + 1e-300
        slope_today, size = simulation.read(-1).mean, math.hypot(change.mean, change.standard_error)
        gain = ((slope_today + change.mean) ** 2 - slope_today**2) / (4 * loss)
        tilt = size * math.sqrt(self._policy.gap / loss) * ERRORS_IN_A_BOUND / ERRORS_IN_A_SURE_BOUND
        held = simulation.read(first + _VALUE, self._problem.unseen, jumps=True)
        return held.moved(self._solution.stages.side * gain).widened(math.hypot(tilt, gain, size**2 / (4 * loss)))
