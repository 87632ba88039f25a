"""The moments at which the holder decides, and the step from each to the next. Values are discounted to today."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cache, cached_property
from itertools import pairwise
from operator import add

import numpy as np

from pricing.arrays import Array, Matrix, Vector
from pricing.contracts.early_exercise import EarlyExercise
from pricing.market.dates import NO_TIME, TIME_DIGITS, rolled_time, rolled_times
from pricing.market.dividends import ALIVE, after_dividend
from pricing.market.fits import Fits
from pricing.models.base import Model
from pricing.models.draws import Draws
from pricing.models.grid import Grid
from pricing.models.joining import factors
from pricing.models.protocols import HasState, HasStateMoments
from pricing.models.shift import Shift
from pricing.models.short_rate import STATE_ROWS
from pricing.models.simulator import Simulator, extra_normals
from pricing.models.stepping import Start
from pricing.sampling.vector_math import exp_array
from pricing.valuation.fitting import holding
from pricing.valuation.problem import Problem

_NO_LEDGER = np.zeros((0, 0))


@dataclass(frozen=True)
class Stage:
    time: float
    exercisable: bool
    dividend: Vector | None = None
    """[asset]: a cash dividend. If it is set, the stage is reached from the one before by paying it, in no time."""


@dataclass(frozen=True)
class State(Start):
    """The state of a tile of paths at one stage."""

    ledger: Matrix = field(default_factory=lambda: _NO_LEDGER)
    """[row, path]: what a script keeps; see script_stages.py."""

    @cached_property
    def spots(self) -> Matrix:
        return exp_array(self.logs)

    @property
    def count(self) -> int:
        return int(self.logs.shape[1])

    def take(self, paths: Array) -> "State":
        states = None if self.states is None else self.states.take(paths, axis=1)
        ledger = self.ledger.take(paths, axis=1) if self.ledger.size else _NO_LEDGER
        return State(self.logs.take(paths, axis=1), states, ledger)

    def __add__(self, other: "State") -> "State":
        states = None if self.states is None or other.states is None else np.hstack([self.states, other.states])
        return State(np.hstack([self.logs, other.logs]), states, np.hstack([self.ledger, other.ledger]))


Payoff = Callable[[int, State], Vector]
"""Gives each path's discounted payoff at a stage."""


@cache
def _has_state(kind: type) -> bool:
    """Whether this class of model has a state. The answer is cached, as `isinstance` with a protocol is slow."""
    return issubclass(kind, HasState)


def american_dates(problem: Problem, count: int) -> tuple[float, ...]:
    assert isinstance(problem.contract, EarlyExercise)
    dates = np.linspace(problem.contract.first_right, problem.horizon, count + 1)
    return tuple(np.unique(dates.round(TIME_DIGITS)).tolist())


@dataclass(frozen=True)
class Stages:
    """The stages of a call or a put. Stage 0 is today, where exercise needs no simulation and is left to the caller."""

    problem: Problem
    rights: tuple[float, ...]
    steps: int
    """No step is longer than the time to expiry over this."""
    one_step_each: bool = False
    """Whether every step ends in a stage, so that a hedge can be renewed there."""
    doublings: int = 0
    """How many times the steps are doubled within the same stages, for a finer level."""
    takes_finer: bool = False
    """Whether the stages are given the normals of the next finer level, and coarsen them."""
    shift: Shift = Shift()  # noqa: RUF009
    allows_single: bool = False
    """Whether steps may be worked out in float32; see `Plan.allows_single`."""
    fits: Fits = field(default_factory=dict, compare=False)
    """The fits that the shifted model needs."""
    moved: Problem | None = field(default=None, compare=False)
    """In a scenario: the contract and the model as they then stand. The `shift` has only the time that has passed."""

    def __getstate__(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def contract(self) -> EarlyExercise:
        assert isinstance(self.problem.contract, EarlyExercise)
        return self.problem.contract

    @property
    def side(self) -> int:
        """What the holder gets for each unit that the side which chooses does."""
        return 1

    @cached_property
    def is_american(self) -> bool:
        return self.contract.rights() is None

    @property
    def least_value(self) -> float:
        """The least that the contract is worth to the side that chooses, as far as is known without a path."""
        return 0.0

    @cached_property
    def model(self) -> Model:
        return self.moved.model if self.moved else holding(self.problem.model.shifted(self.shift), self.fits)

    @cached_property
    def state_moments(self) -> HasStateMoments | None:
        """The state's moments in the shifted model, under which a hedge must have a mean of 0."""
        return replace(self.problem, model=self.model).state_moments

    @cached_property
    def grid(self) -> Grid:
        """The time grid before any doubling of steps or passing of time."""
        dates = np.unique([*self.problem.dates, *self.rights])
        counts = np.maximum(np.ceil(np.diff(dates) / self.problem.horizon * self.steps - 1e-6), 1).astype(np.int64)
        grid = Grid(dates, counts)
        return Grid.through(grid.marks, grid.steps) if self.one_step_each else grid

    @cached_property
    def _stage_times(self) -> list[float]:
        model, horizon = self.problem.model, self.problem.horizon
        before_falls = (time for time in model.last_minutes if self.is_american and 0 < time < horizon)
        needed = {*self.rights, *model.cash_dividends(horizon), *before_falls} - {0.0}
        return self.grid.dates[1:].tolist() if self.one_step_each else sorted(needed)

    @cached_property
    def _dividends(self) -> dict[float, Vector]:
        """The shifted model's cash dividends, by today's times. One that a roll has passed keeps its stage, as 0."""
        today, shifted = (model.cash_dividends(self.problem.horizon) for model in (self.problem.model, self.model))
        return {time: shifted.get(rolled_time(time, self.shift.roll), 0 * amounts) for time, amounts in today.items()}

    @cached_property
    def all(self) -> list[Stage]:
        dividends, rights, stages = self._dividends, set(self.rights), [Stage(0.0, False)]
        for time in self._stage_times:
            is_open = self.is_open_before(time)
            if time in dividends:
                stages.append(Stage(time, is_open))
            stages.append(Stage(time, is_open or time in rights, dividends.get(time)))
        return stages

    def is_open_before(self, time: float) -> bool:
        """Whether the option may be exercised at any moment just before `time`."""
        return self.is_american and time > max(self.contract.first_right, self._last_dividend_passed)

    @cached_property
    def _last_dividend_passed(self) -> float:
        """The time of the last dividend that a roll has passed.

        Before that time, a held policy would exercise for the sake of a dividend that is gone.
        """
        times = (*self._dividends, *self.problem.model.proportional_times)
        return max((time for time in times if time <= self.shift.roll), default=0.0)

    @property
    def last(self) -> int:
        return len(self.all) - 1

    @cached_property
    def first_fixed_time(self) -> float:
        """The first time that the contract or the model sets. An American's other dates are only ours."""
        return min((time for time in self._fixed_times.tolist() if time > NO_TIME), default=self.problem.horizon)

    @cached_property
    def _fixed_times(self) -> Vector:
        return np.unique([*self.problem.dates, *((self.contract.first_right,) if self.is_american else self.rights)])

    def _after_elapsed(self, times: Vector) -> Vector:
        """Return the shifted `times`. For theta, time passes by squeezing all that precedes the next fixed time."""
        if self.shift.roll:
            return np.interp(times, self._fixed_times, rolled_times(self._fixed_times, self.shift.roll))
        return np.asarray(times + self.shift.elapsed * np.maximum(1 - times / self.first_fixed_time, 0.0))

    @cached_property
    def times(self) -> Vector:
        return self._after_elapsed(np.array([stage.time for stage in self.all]))

    @cached_property
    def shifted_problem(self) -> Problem:
        return self.moved or self.problem.under(self.shift, self.model)

    @property
    def keeps_its_course(self) -> bool:
        """Whether the contract as shifted still has the same choices on the same state, as a held policy needs."""
        return True

    def log_discount(self, times: Vector) -> Vector:
        """Return the logs of the discount factors, with the contract's funding spread."""
        return self.model.log_discount(times) + self.shifted_problem.contract.log_funding(times)

    @cached_property
    def discounts(self) -> Vector:
        return np.exp((logs := self.log_discount(self.times)) - logs[0])

    @cached_property
    def discount_ratios(self) -> Vector:
        """[stage]: the shifted discount over the unshifted one.

        A stored value of holding on needs these ratios, or a shift throws its boundary far off.
        """
        return self.discounts / replace(self, shift=Shift(), moved=None).discounts

    @cached_property
    def log_growth(self) -> Matrix:
        return np.asarray((growth := self.model.log_growth(self.times)) - growth[0])

    @cached_property
    def date_places(self) -> list[int]:
        """Each stage's place among the grid's dates."""
        return np.searchsorted(self.grid.dates, [stage.time for stage in self.all]).tolist()

    @cached_property
    def step_counts(self) -> list[int]:
        """[stage]: the number of steps into the stage."""
        return [0, *(np.diff(self.grid.date_rows[self.date_places]) << self.doublings).tolist()]

    @cached_property
    def factors(self) -> int:
        return factors(self.problem.model)

    @cached_property
    def _extras(self) -> list[int]:
        """[stage]: how many normals of the step into the stage are not Brownian."""
        intervals = [0, *(last - first for first, last in pairwise(self.date_places))]
        extras = {count: extra_normals(self.problem.model, count) if count else 0 for count in set(intervals)}
        return [extras[count] for count in intervals]

    @cached_property
    def brownian_counts(self) -> list[int]:
        """[stage]: how many Brownian normals the step into the stage uses."""
        return [steps * self.factors << self.takes_finer for steps in self.step_counts]

    @cached_property
    def widths(self) -> list[int]:
        """[stage]: how many normals are drawn for the step into the stage."""
        return list(map(add, self.brownian_counts, self._extras))

    @property
    def normals_a_path(self) -> int:
        return sum(self.brownian_counts) + sum(self._extras)

    @cached_property
    def offsets(self) -> list[int]:
        return [0, *np.cumsum(self.widths).tolist()]

    @property
    def step_nanoseconds(self) -> float:
        """The cost of one path through all stages: its normals and steps, and a payoff at each stage."""
        return self.normals_a_path * (5 + self.problem.traits.step_nanoseconds) + 15 * self.last

    @cached_property
    def _simulator(self) -> Simulator:
        grid = Grid(self._after_elapsed(self.grid.dates), self.grid.counts << self.doublings)
        return self.problem.simulator(grid, self.model)

    def shifted(self, shift: Shift, fits: Fits | None = None) -> "Stages":
        return replace(self, shift=shift, fits=fits or {})

    def starting_at(self, logs: Matrix) -> State:
        return State(logs)

    def today(self, count: int) -> State:
        return self.starting_at(np.repeat(np.log(self.model.spots)[:, None], count, axis=1))

    def normals_of(self, stage: int, normals: Matrix) -> Matrix:
        return normals[self.offsets[stage] : self.offsets[stage + 1]]

    def draws(self, stage: int, normals: Matrix) -> Draws:
        steps = self.step_counts[stage] << self.takes_finer
        brownian = normals[: steps * self.factors].reshape(steps, self.factors, normals.shape[1])
        draws = Draws(brownian, normals[steps * self.factors :])
        return draws.coarsened() if self.takes_finer else draws

    def step(self, stage: int, state: State, normals: Matrix) -> State:
        """Return the state at `stage`, from the `state` at the stage before."""
        if (dividend := self.all[stage].dividend) is not None:
            return State(after_dividend(state.logs, dividend), state.states)
        first, last = self.date_places[stage - 1 : stage + 1]
        moved = self._simulator.advance(self.draws(stage, normals), state, first, last)
        return State(moved.last_logs, moved.states)

    def stage_normals(self, stage: int, normals: Matrix) -> Matrix:
        """[factor, path]: the Brownian moves into `stage`, as standard normals."""
        brownian = self.draws(stage, normals).brownian
        return brownian[0] if len(brownian) == 1 else np.asarray(brownian.sum(axis=0) / math.sqrt(len(brownian)))

    def deflators(self, state: State) -> Vector | float:
        """[path]: the path's discount from today, over that of today's curve."""
        return exp_array(state.states[-1]) if self.model.random_rates and state.states is not None else 1.0

    def excess_rates(self, stage: int, state: State) -> Vector | float:
        """[path]: the short rate less today's forward rate."""
        if (rates := self.model.random_rates) is None or state.states is None:
            return 0.0
        convexity = 0.5 * (rates.volatility * rates.duration(self.times[stage] - self.times[0])) ** 2
        return np.asarray(state.states[-STATE_ROWS] + convexity)

    def deflated_logs(self, state: State) -> Matrix:
        """Return the log-spots less what a random rate has added, so that mean returns follow today's curve."""
        if not self.model.random_rates or state.states is None:
            return state.logs
        return np.asarray(
            state.logs + np.outer([asset.earns_random_rate for asset in self.model.asset_models], state.states[-1])
        )

    def excess_returns(self, stage: int, logs_before: Matrix, logs: Matrix, factors: Matrix) -> Matrix:
        """[asset, path]: the returns in excess of the forward's, over the step into `stage`.

        Their mean is 0, so a spot that is held at 0 has none. Where the forward is unknown, the spot's Brownian motion
        stands in, from the `stage_normals`.
        """
        growth = self.log_growth[stage] - self.log_growth[stage - 1]
        returns = exp_array(logs - logs_before - growth[:, None]) - 1.0
        if drifting := self._drifting_assets:
            variances = np.diff(self.model.total_variance(self.times[stage - 1 : stage + 1]), axis=0)[0, drifting]
            returns[drifting] = np.sqrt(variances.clip(0))[:, None] * (self.model.loadings[drifting] @ factors)
        return np.where(logs_before > ALIVE, returns, 0.0)

    @cached_property
    def _drifting_assets(self) -> list[int]:
        return [place for place, asset in enumerate(self.model.asset_models) if asset.traits.has_random_drift]

    def volatilities(self, stage: int, state: State) -> Matrix:
        """[asset, path]: the volatilities of the diffusions, on arriving at `stage`."""
        states, rows = iter(() if state.states is None else state.states), []
        for asset, logs in zip(self.model.asset_models, state.logs, strict=True):
            asset_state = next(states, None) if _has_state(type(asset)) else None
            rows.append(asset.volatility_at(float(self.times[stage]), logs, asset_state))
        return np.array(rows)

    def paid(self, state: State) -> Vector | float:
        """Return what was paid on the step into the state's stage, whatever is decided there."""
        return 0.0

    def is_over(self, stage: int, state: State) -> Array:
        """[path]: whether there is nothing to hold on to."""
        return np.full(state.count, stage == self.last)

    def is_offered(self, stage: int, state: State, payoff: Vector) -> Array:
        """[path]: whether stopping is allowed, and could be the better choice."""
        return payoff > 0

    def stops(self, stage: int, state: State, payoff: Vector, holding: Vector) -> Array:
        return np.asarray(self.is_over(stage, state) | (self.is_offered(stage, state, payoff) & (payoff >= holding)))

    @cached_property
    def value_today(self) -> float | None:
        """The value of exercising now, or None if that is not offered."""
        value = float(self.contract.exercise_value(self.model.spots[:, None])[0])
        return value if self.rights[0] <= self.shift.roll and value > 0 else None

    def payoff(self, stage: int, state: State) -> Vector:
        """[path]: what stopping gives, discounted. It is 0 where nothing is offered."""
        if not self.all[stage].exercisable:
            return np.zeros(state.count)
        return np.asarray(self.discounts[stage] * self.deflators(state) * self.contract.exercise_value(state.spots))

    def remaining_deviation(self, stage: int) -> float:
        """The typical deviation of a log-return from `stage` to expiry, kept off 0 so that it can divide."""
        left = max(self.problem.horizon - self.all[stage].time, 1e-3 * self.problem.horizon)
        return max(self._deviation * math.sqrt(left / self.problem.horizon), 1e-6)

    @cached_property
    def _deviation(self) -> float:
        return float(self.problem.model.deviation(self.problem.horizon).mean())
