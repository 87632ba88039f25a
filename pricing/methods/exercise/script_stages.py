"""The stages of a script with exercise() or call(). Amounts are as the side that chooses sees them.

A path runs as if no offer were ever taken. All offers of a date come down to the best one, which is worth what taking
it would add to that date's payments. So a choice knows all of its date, and only later dates are left to regress.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from pricing.arrays import Array, Cube, Indices, Matrix, Vector
from pricing.contracts.script.program import Offered, Program, Sample, Timetable
from pricing.contracts.script.signs import may_cost
from pricing.errors import RequestError, refuse
from pricing.methods.exercise.approximation import Approximation
from pricing.methods.exercise.stages import Stages, State
from pricing.models.draws import Draws
from pricing.models.grid import Grid
from pricing.models.simulator import Moved
from pricing.models.stepping import Start
from pricing.paths import RatePaths
from pricing.simulation.noise import Noise
from pricing.simulation.skeleton import Skeleton
from pricing.simulation.walker import Walker

FLOW, GAIN, GAIN_MOMENT, REGISTERS = range(4)
"""Rows of a ledger: the fields of `Offered` for the step just taken, and from there on the script's lasting state."""
# A hedge is renewed at every stage. Where choices are few, other dates of the script fill in, to about this many.
_FEWEST_STAGES = 12
# With fewer steps in a stage, drawing all their normals is as quick as filling them in.
_FEWEST_FILLED_STEPS = 4
# Steps that are filled in float32 take this share of the time of steps that are drawn in float64.
_FLOAT32_COST_SHARE = 0.45
# A choice is probed at these moves of a log-spot, from well within a day's deviation to beyond any bump.
_DISTANCES = np.geomspace(1e-3, 0.5, 32)


@dataclass(frozen=True)
class ScriptStages(Stages):
    @cached_property
    def program(self) -> Program:
        assert self.problem.program is not None
        return self.problem.program

    @property
    def reporting_program(self) -> Program:
        assert self.problem.reporting_program is not None
        return self.problem.reporting_program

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
        end = float(program.times.max())
        needed = sorted({0.0, self._last_paying_time, end, *self.rights, *self.problem.model.cash_dividends(end)})
        times = set(needed)
        for first, last in pairwise(needed):
            evenly_spaced = np.linspace(first, last, max(round(_FEWEST_STAGES * (last - first) / end), 1) + 1)
            times.update(dates[abs(dates - evenly_spaced[:, None]).argmin(axis=1)].tolist())
        return sorted(times - {0.0})

    @cached_property
    def occurrences(self) -> list[range]:
        """[stage]: the occurrences that run in the stage. A script sees a spot after its dividend."""
        before = [stage.dividend is not None for stage in self.all[1:]] + [False]
        ends = [
            int(np.searchsorted(self.program.times, stage.time, "left" if is_before else "right"))
            for stage, is_before in zip(self.all, before, strict=True)
        ]
        return [range(*pair) for pair in pairwise([0, *ends])]

    def sample(self, program: Program, logs: Cube, extremes: Mapping[int, Cube], rates: RatePaths | None) -> Sample:
        """Return what `program`, which may be any form of this script, reads from whole paths on the stages' grid."""
        rows = self.grid.date_rows[np.searchsorted(self.grid.dates, program.times.clip(0))] << self.doublings
        rows = rows.clip(max=len(logs) - 1)  # The occurrences after the last stage read no spots.
        discounts = program.discounts(self._simulator.discounts_to, self.times[0])
        return program.on_paths(program.observe(logs, extremes, rows, rates=rates), rows, discounts, rates)

    @cached_property
    def programs(self) -> list[Program]:
        """Each stage's part of the script."""
        return [self.program.only(slice(occurrences.start, occurrences.stop)) for occurrences in self.occurrences]

    @cached_property
    def _walker(self) -> Walker:
        """A walker with one stretch for each stage."""
        return Walker(
            self._simulator, [self._running], np.array([0, *self.date_places]), date_places=self._occurrence_places
        )

    @property
    def keeps_its_course(self) -> bool:
        """Whether the shift leaves the program's code as the policy knows it. Times and constants may change."""
        [shifted] = self.shifted_problem.walked_programs
        return np.array_equal(shifted.code, self.program.code) and np.array_equal(shifted.spans, self.program.spans)

    @cached_property
    def _running(self) -> Program:
        if self.keeps_its_course:
            return self.shifted_problem.walked_programs[0]
        if self.shift.roll:
            fault = "As these days pass, `t` makes the script take another course, which its policy does not know."
            raise refuse("/bumps/days", f"{fault} Decide by `i` or by the dates of events, or use a scenario's `days`.")
        fault = "As the curves move, discount() makes the script take another course, which its policy does not know."
        raise refuse("/contract/events", f"{fault} Use a scenario in place of this slope.")

    @cached_property
    def _occurrence_places(self) -> Indices:
        """[occurrence]: its date's place in the grid."""
        return np.searchsorted(self.grid.dates, self.program.times.clip(0))

    @cached_property
    def _skeletons(self) -> list[Skeleton | None]:
        """[stage]: a skeleton, if the stage has many steps.

        Such a stage draws only its whole increments and a key, and bridges fill in the steps.
        """
        grid, places = self._simulator.grid, pairwise([0, *self.date_places])
        grid = grid.refined() if self.takes_finer else grid
        by_stage = (Grid(grid.dates[first : last + 1], grid.counts[first:last]) for first, last in places)
        return [
            Skeleton(part, np.array([0, part.steps])) if part.steps >= _FEWEST_FILLED_STEPS else None
            for part in by_stage
        ]

    @cached_property
    def _bridge_widths(self) -> list[int]:
        """[stage]: how many of the stage's normals are for its extremes. They come last."""
        series, by_stage = self.problem.bridge_series, zip(self._skeletons, self.step_counts, strict=True)
        return [
            series + 1 if skeleton and series else series * steps << self.takes_finer for skeleton, steps in by_stage
        ]

    @cached_property
    def widths(self) -> list[int]:
        by_stage = zip(self._skeletons, self.brownian_counts, self._extras, self._bridge_widths, strict=True)
        return [(self.factors + 1 if skeleton else brownian) + sum(others) for skeleton, brownian, *others in by_stage]

    def _steps_from(self, stage: int, normals: Matrix, drivers: int, single: bool = False) -> tuple[Cube, Matrix]:
        """Return the normals of the stage's steps as [step, driver, path], and the normals that are left over."""
        steps, count = self.step_counts[stage] << self.takes_finer, normals.shape[1]
        if (skeleton := self._skeletons[stage]) is None:
            return normals[: steps * drivers].reshape(steps, drivers, count), normals[steps * drivers :]
        noise = Noise(skeleton, normals[None, :drivers], normals[drivers], normals[drivers + 1 :])
        return noise.take_steps(slice(0, steps), np.arange(count), single), noise.extras

    def draws(self, stage: int, normals: Matrix) -> Draws:
        first_bridge = len(normals) - self._bridge_widths[stage]
        draws = Draws(*self._steps_from(stage, normals[:first_bridge], self.factors, self.allows_single))
        if series := self.problem.bridge_series:
            draws = replace(draws, bridges=self._steps_from(stage, normals[first_bridge:], series)[0])
        return draws.coarsened() if self.takes_finer else draws

    def stage_normals(self, stage: int, normals: Matrix) -> Matrix:
        return normals[: self.factors] if self._skeletons[stage] else super().stage_normals(stage, normals)

    @cached_property
    def _may_cost_from(self) -> Array:
        """[occurrence]: whether a payment from there on may go against the side that chooses.

        One more entry at the end is False.
        """
        return np.logical_or.accumulate(np.append(may_cost(self.program), False)[::-1])[::-1]

    @property
    def step_nanoseconds(self) -> float:
        steps = super().step_nanoseconds * (
            _FLOAT32_COST_SHARE if self.allows_single and all(self._skeletons[1:]) else 1.0
        )
        return steps + self.program.nanoseconds + self.last * self.program.lasting

    def state_of(self, logs: Matrix, states: Matrix | None, offered: Offered, registers: Matrix) -> State:
        return State(logs, states, np.vstack([self.side * offered.paid, offered.gains, offered.moments, registers]))

    def advance(self, stage: int, state: Start, registers: Matrix, normals: Matrix) -> tuple[State, Moved]:
        """Return the state at `stage`, and the model's steps into that stage."""
        stretch, registers = self._walker.stretches[stage], registers.copy()
        moved, spots = self._walker.move(stretch, state, self.draws(stage, normals) if normals.size else None)
        timetable = stretch.timetables.get(0, self._no_occurrences).discounted_by(moved.rates)
        offered = self._running.offered(timetable, spots, registers)
        return self.state_of(moved.last_logs, moved.states, offered, registers), moved

    @cached_property
    def _no_occurrences(self) -> Timetable:
        return self.programs[0].only(slice(0)).timetable(np.zeros(0, np.int64), np.zeros((0, 1)))

    def starting_at(self, logs: Matrix) -> State:
        return self.advance(0, Start(logs), self.program.start(logs.shape[1]), logs[:0])[0]

    def step(self, stage: int, state: State, normals: Matrix) -> State:
        return self.advance(stage, state, state.ledger[REGISTERS:], normals)[0]

    def paid(self, state: State) -> Vector | float:
        return np.asarray(state.ledger[FLOW])

    def is_over(self, stage: int, state: State) -> Array:
        return np.asarray((state.ledger[REGISTERS + self.program.alive] == 0.0) | (stage >= self._last_paying_stage))

    def is_offered(self, stage: int, state: State, payoff: Vector) -> Array:
        """[path]: whether an offer may be worth taking. Where holding on can cost nothing, it must gain something."""
        least = -np.inf if self._may_cost_from[self.occurrences[stage].stop] else 0.0
        return np.asarray(state.ledger[GAIN] > np.where(self.is_over(stage, state), 0.0, least))

    def payoff(self, stage: int, state: State) -> Vector:
        return np.where(self.is_offered(stage, state, state.ledger[GAIN]), state.ledger[GAIN], 0.0)

    def margins(self, stage: int, state: State, policy: Approximation) -> Vector:
        """[path]: by how much the policy prefers the offer. It is inf if nothing follows, and nan without an offer."""
        payoff = self.payoff(stage, state)
        holding = policy.continuation(stage, state, payoff)[0] if stage < self.last else payoff
        margins = np.where(self.is_over(stage, state), np.inf, payoff - holding)
        return np.where(self.is_offered(stage, state, payoff), margins, np.nan)

    def distances_to_early_choices(self, policy: Approximation) -> list[tuple[float, float]]:
        """Return the time of each choice before the first feature, with the least move of log-spots that turns it."""
        try:
            return list(self._probed_distances(policy))
        except RequestError:  # A script may fail at a probe that no real path comes near, so no distance is known.
            return [(time, 0.0) for time in self.rights if time > 0][:1]

    def _probed_distances(self, policy: Approximation) -> Iterator[tuple[float, float]]:
        """Yield each early choice's time and distance, from probes that move the spots one by one and all together.

        After that move the spots follow their forwards.
        """
        assets, horizon = self.problem.assets, self.problem.contract.first_feature()
        directions = np.unique([*np.eye(assets), np.ones(assets)], axis=0).T
        moves = np.append(0.0, np.outer([-1, 1], _DISTANCES))
        state = self.starting_at(np.log(self.model.spots)[:, None] + np.kron(directions, moves))
        for stage in range(1, self.last + 1):
            if (time := self.all[stage].time) >= horizon:
                return
            state = self.step(stage, state, np.zeros((self.widths[stage], state.count)))
            if self.all[stage].exercisable:
                takes = (self.margins(stage, state, policy) >= 0).reshape(-1, moves.size)
                yield time, float(abs(moves)[(takes != takes[0, 0]).any(axis=0)].min(initial=np.inf))

    @cached_property
    def value_today(self) -> float | None:
        today = self.today(1)
        gain = self.payoff(0, today)
        return float((self.paid(today) + gain)[0]) if self.is_offered(0, today, gain)[0] else None
