"""The moments at which the holder decides, and the step from each to the next. Values are discounted to today."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from pricing.arrays import Array, Matrix, Vector
from pricing.contracts.early_exercise import EarlyExercise
from pricing.market.dates import TIME_DIGITS
from pricing.models.base import Model, Shift, Start
from pricing.models.grid import Grid
from pricing.models.simulator import Draws, Simulator, after_dividend, extra_normals
from pricing.sampling.vector_math import exp_array
from pricing.valuation.problem import Problem


@dataclass(frozen=True)
class Stage:
    time: float
    exercisable: bool
    dividend: Vector | None = None
    """If set, the stage is reached from the one before by paying this, in no time."""


@dataclass(frozen=True)
class State:
    """Of a tile of paths at one stage."""

    logs: Matrix
    states: Matrix | None

    @cached_property
    def spots(self) -> Matrix:
        return exp_array(self.logs)

    @property
    def count(self) -> int:
        return int(self.logs.shape[1])

    def take(self, paths: Array) -> "State":
        return State(self.logs.take(paths, axis=1), None if self.states is None else self.states.take(paths, axis=1))

    def __add__(self, other: "State") -> "State":
        states = None if self.states is None or other.states is None else np.hstack([self.states, other.states])
        return State(np.hstack([self.logs, other.logs]), states)


def american_dates(problem: Problem, count: int) -> tuple[float, ...]:
    return tuple(np.linspace(0.0, problem.horizon, count + 1).round(TIME_DIGITS).tolist())


@dataclass(frozen=True)
class Stages:
    """Stage 0 is today. Exercise today needs no simulation, and is left to the caller."""

    problem: Problem
    rights: tuple[float, ...]
    steps: int
    """No step is longer than the time to expiry over this."""
    shift: Shift = Shift()  # noqa: RUF009

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in ("problem", "rights", "steps", "shift")}

    @property
    def contract(self) -> EarlyExercise:
        assert isinstance(self.problem.contract, EarlyExercise)
        return self.problem.contract

    @property
    def is_american(self) -> bool:
        return self.contract.rights() is None

    @cached_property
    def model(self) -> Model:
        return self.problem.model.shifted(self.shift)

    @cached_property
    def all(self) -> list[Stage]:
        dividends, rights, stages = (
            self.problem.model.cash_dividends(self.problem.horizon),
            set(self.rights),
            [Stage(0.0, False)],
        )
        for time in sorted({*rights, *dividends} - {0.0}):
            if time in dividends:
                stages.append(Stage(time, self.is_american))
            stages.append(Stage(time, self.is_american or time in rights, dividends.get(time)))
        return stages

    @property
    def last(self) -> int:
        return len(self.all) - 1

    @cached_property
    def first_fixed_time(self) -> float:
        """The first time that the contract or the model sets. An American's other dates are only ours."""
        return float(self.problem.dates[1] if self.is_american else min(self.problem.dates[1], self.all[1].time))

    def _after_elapsed(self, times: Vector) -> Vector:
        """For theta, time passes by squeezing all that lies before the first fixed time."""
        return np.asarray(times + self.shift.elapsed * np.maximum(1 - times / self.first_fixed_time, 0.0))

    @cached_property
    def times(self) -> Vector:
        return self._after_elapsed(np.array([stage.time for stage in self.all]))

    @cached_property
    def discounts(self) -> Vector:
        return np.exp((logs := self.model.log_discount(self.times)) - logs[0])

    @cached_property
    def log_growth(self) -> Matrix:
        return np.asarray((growth := self.model.log_growth(self.times)) - growth[0])

    @cached_property
    def grids(self) -> list[Grid | None]:
        """Of the step into each stage."""
        breaks, grids = np.array(self.problem.model.breakpoints(continuous=False)), list[Grid | None]([None])
        for before, stage in pairwise(self.all):
            dates = np.unique([before.time, *breaks[(breaks > before.time) & (breaks < stage.time)], stage.time])
            counts = np.maximum(np.ceil(np.diff(dates) / self.problem.horizon * self.steps - 1e-6), 1).astype(np.int64)
            grids.append(None if stage.dividend is not None else Grid(self._after_elapsed(dates), counts))
        return grids

    @property
    def total_steps(self) -> int:
        return sum(grid.steps for grid in self.grids if grid)

    @cached_property
    def widths(self) -> list[int]:
        """Normals that the step into each stage takes."""
        model = self.problem.model
        return [grid.steps * model.loadings.shape[1] + extra_normals(model, grid) if grid else 0 for grid in self.grids]

    @cached_property
    def offsets(self) -> list[int]:
        return [0, *np.cumsum(self.widths).tolist()]

    @property
    def step_nanoseconds(self) -> float:
        """Of one path through all stages."""
        return self.offsets[-1] * (5 + self.problem.model.step_nanoseconds) + 15 * self.last

    @cached_property
    def _simulators(self) -> list[Simulator | None]:
        return [
            Simulator(self.model, grid, self.problem.scheme, pays_last_dividend=False) if grid else None
            for grid in self.grids
        ]

    def shifted(self, shift: Shift) -> "Stages":
        return replace(self, shift=shift)

    def today(self, count: int) -> State:
        return State(np.repeat(np.log(self.model.spots)[:, None], count, axis=1), None)

    def normals_of(self, stage: int, normals: Matrix) -> Matrix:
        return normals[self.offsets[stage] : self.offsets[stage + 1]]

    def draws(self, stage: int, normals: Matrix) -> Draws:
        grid, factors = self.grids[stage], self.problem.model.loadings.shape[1]
        assert grid is not None
        return Draws(normals[: grid.steps * factors].reshape(grid.steps, factors, -1), normals[grid.steps * factors :])

    def step(self, stage: int, state: State, normals: Matrix) -> State:
        """Into `stage`, from the one before."""
        simulator, dividend = self._simulators[stage], self.all[stage].dividend
        if simulator is None:
            assert dividend is not None
            return State(after_dividend(state.logs, dividend), state.states)
        paths = simulator(self.draws(stage, normals), Start(state.logs, state.states))
        return State(paths.logs[-1], paths.states)

    def payoff(self, stage: int, state: State) -> Vector:
        if not self.all[stage].exercisable:
            return np.zeros(state.count)
        return np.asarray(self.discounts[stage] * self.contract.exercise_value(state.spots))

    def remaining_spread(self, stage: int) -> float:
        """The typical deviation of a log-return from `stage` to expiry."""
        left = max(self.problem.horizon - self.all[stage].time, 1e-3 * self.problem.horizon)
        return max(self._spread * math.sqrt(left / self.problem.horizon), 1e-6)

    @cached_property
    def _spread(self) -> float:
        return float(self.problem.model.spread(self.problem.horizon).mean())
