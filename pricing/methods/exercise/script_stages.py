"""The stages of a script with exercise() or call(). Its amounts are those of the side that chooses.

A path runs as if no offer were ever taken. All offers of a date come down to the best one, which is worth what taking
it would add to that date's payments. So a choice knows all of its date, and only later dates are left to regress.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from pricing.arrays import Array, Cube, Indices, Matrix, Vector
from pricing.contracts.script.program import Offered, Program, Sample
from pricing.contracts.script.signs import may_cost
from pricing.market.dividends import after_dividend
from pricing.methods.exercise.approximation import Approximation
from pricing.methods.exercise.stages import Stages, State

FLOW, GAIN, GAIN_MOMENT, REGISTERS = range(4)
"""Rows of a ledger: the fields of `Offered` for the step just taken, and from there on the script's lasting state."""
# A hedge is renewed at every stage. Where choices are few, other dates of the script fill in, to about this many.
_FEWEST_STAGES = 12


@dataclass(frozen=True)
class ScriptStages(Stages):
    @cached_property
    def program(self) -> Program:
        assert self.problem.program is not None
        return self.problem.program

    @property
    def side(self) -> int:
        return self.program.side

    @cached_property
    def is_american(self) -> bool:
        return False

    @property
    def least_value(self) -> float:
        return -np.inf if self._may_cost_from[0] else 0.0

    @cached_property
    def _last_paying_time(self) -> float:
        return float(self.program.times[self.program.pays].max())

    @cached_property
    def _last_paying_stage(self) -> int:
        return max(place for place, stage in enumerate(self.all) if stage.time <= self._last_paying_time)

    @cached_property
    def _stage_times(self) -> list[float]:
        program, dates = self.program, self.problem.dates
        end = float(program.times[program.pays | program.stops].max())
        needed = sorted({0.0, self._last_paying_time, end, *self.rights, *self.model.cash_dividends(end)})
        found = set(needed)
        for first, last in pairwise(needed):
            wanted = np.linspace(first, last, max(round(_FEWEST_STAGES * (last - first) / end), 1) + 1)
            found.update(dates[abs(dates - wanted[:, None]).argmin(axis=1)].tolist())
        return sorted(found - {0.0})

    @cached_property
    def calls(self) -> list[range]:
        """Of each stage. A script sees a spot after its dividend."""
        before = [stage.dividend is not None for stage in self.all[1:]] + [False]
        ends = [
            int(np.searchsorted(self.program.times, stage.time, "left" if is_before else "right"))
            for stage, is_before in zip(self.all, before, strict=True)
        ]
        return [range(*pair) for pair in pairwise([0, *ends])]

    @cached_property
    def payment_discounts(self) -> Vector:
        """[call]."""
        times, today = self.program.payment_times, self.model.log_discount(self.times[:1])
        return np.where(times > 0, np.exp(self.model.log_discount(times) - today), 1.0)

    @cached_property
    def rows(self) -> Indices:
        """[call]: its date's row in the grid."""
        places = np.searchsorted(self.grid.dates, self.program.times.clip(0))
        return np.asarray(self.grid.date_rows[places] << self.doublings)

    @cached_property
    def programs(self) -> list[Program]:
        """Each stage's part of the script."""
        return [self.program.only(slice(calls.start, calls.stop)) for calls in self.calls]

    @cached_property
    def _readings(self) -> list[tuple[Indices, Vector]]:
        """For each stage: its calls' rows, counted from the stage before, and their discounts."""
        by_stage = zip(self.calls, np.cumsum([0, *self.step_counts[:-1]]), strict=True)
        return [(self.rows[calls] - start, self.payment_discounts[calls]) for calls, start in by_stage]

    @cached_property
    def _may_cost_from(self) -> Array:
        """[call], and one more."""
        return np.logical_or.accumulate(np.append(may_cost(self.program), False)[::-1])[::-1]

    @property
    def step_nanoseconds(self) -> float:
        return super().step_nanoseconds + self.program.nanoseconds + self.last * self.program.lasting

    def moved(self, stage: int, state: State, normals: Matrix) -> tuple[Cube, Matrix | None]:
        """The logs on each step into `stage`, and the models' states there."""
        if (dividend := self.all[stage].dividend) is not None:
            return after_dividend(state.logs, dividend)[None], state.states
        return self.advance(stage, state, normals)

    def state_of(self, logs: Matrix, states: Matrix | None, found: Offered, registers: Matrix) -> State:
        return State(logs, states, np.vstack([self.side * found.paid, found.gains, found.moments, registers]))

    def after_calls(self, stage: int, registers: Matrix, logs: Cube, states: Matrix | None) -> State:
        (rows, discounts), registers = self._readings[stage], registers.copy()
        sample = Sample(self.programs[stage].observe([logs], rows), rows, discounts)
        return self.state_of(logs[-1].copy(), states, self.programs[stage].advance(sample, registers), registers)

    def starting_at(self, logs: Matrix) -> State:
        return self.after_calls(0, self.program.start(logs.shape[1]), logs[None], None)

    def step(self, stage: int, state: State, normals: Matrix) -> State:
        return self.after_calls(stage, state.ledger[REGISTERS:], *self.moved(stage, state, normals))

    def paid(self, state: State) -> Vector | float:
        return np.asarray(state.ledger[FLOW])

    def is_over(self, stage: int, state: State) -> Array:
        return np.asarray((state.ledger[REGISTERS + self.program.alive] == 0.0) | (stage >= self._last_paying_stage))

    def is_offered(self, stage: int, state: State, payoff: Vector) -> Array:
        """Where holding on can cost nothing, an offer that gains nothing is never worth taking."""
        least = -np.inf if self._may_cost_from[self.calls[stage].stop] else 0.0
        return np.asarray(state.ledger[GAIN] > np.where(self.is_over(stage, state), 0.0, least))

    def payoff(self, stage: int, state: State) -> Vector:
        return np.where(self.is_offered(stage, state, state.ledger[GAIN]), state.ledger[GAIN], 0.0)

    def margins(self, stage: int, state: State, policy: Approximation) -> Vector:
        """By how much the policy prefers each path's offer: infinite if nothing follows, and nan if there is none."""
        payoff = self.payoff(stage, state)
        holding = policy.continuation(stage, state, payoff)[0] if stage < self.last else payoff
        margins = np.where(self.is_over(stage, state), np.inf, payoff - holding)
        return np.where(self.is_offered(stage, state, payoff), margins, np.nan)

    @cached_property
    def value_today(self) -> float | None:
        today = self.today(1)
        gain = self.payoff(0, today)
        return float((self.paid(today) + gain)[0]) if self.is_offered(0, today, gain)[0] else None
