"""Upper bounds, each as its gap above the lower bound.

For any martingale M that starts at 0, the price is at most E max(payoff - M) (Rogers, 2002; Haugh and Kogan, 2004).
For an American option the payoff is that of between_dates.py.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pricing.arrays import IndexMatrix, Indices, Matrix, Vector
from pricing.estimation.simulation import Integrand
from pricing.methods.exercise.between_dates import raised_payoff
from pricing.methods.exercise.lower import CASH, SolvedIntegrand, follow
from pricing.methods.exercise.stages import Stages, State
from pricing.sampling.philox import fill_normals

GAP, POLICY_GAP = range(2)
"""The columns: the whole gap, and the same with exercise on the dates alone."""
FEWEST_INNER_PATHS = 8
# A batch of inner paths should fit the cache, but outweigh the calls that its stages take.
_MOST_INNER_PATHS_AT_ONCE, _MOST_NUMBERS_AT_ONCE, _FEWEST_AT_ONCE = 1 << 16, 1 << 18, 1_024
# There are enough inner paths if the policy's margin is this many standard errors of their mean.
_CLEAR_MARGIN = 3


def policy_gap_valuations(stages: Stages, inner_paths: int) -> float:
    """Return the cost of one outer path's inner paths, in whole paths.

    Few dates need all the inner paths, and an inner path ends halfway on average, or sooner.
    """
    return 0.06 * inner_paths * stages.last


class _Fresh:
    """A source of any number of new normals, whose seed is one normal that nothing else uses."""

    def __init__(self, key: Vector) -> None:
        self._seed, self._stream = int(key[:1].view(np.uint64)[0] >> np.uint64(1)), 0

    def __call__(self, rows: int, count: int) -> Matrix:
        out, self._stream = np.empty((rows, count)), self._stream + 1
        fill_normals(out, np.arange(rows), self._seed, self._stream, 0)
        return out


def _copies(state: State, counts: Indices | int) -> State:
    return state.take(np.repeat(np.arange(state.count), counts))


@dataclass(frozen=True, eq=False)
class _Gap(SolvedIntegrand):
    inner_paths: int = 0

    @property
    def dimension(self) -> int:
        return super().dimension + 1

    @cached_property
    def raised(self) -> Callable[[int, State, Vector], Vector]:
        return raised_payoff(self.solution.stages)

    @property
    def tile(self) -> int:
        return 64 if self.inner_paths else super().tile


class DualGap(_Gap):
    """The dual's gap, with the approximation's martingale or, given `inner_paths`, one from simulating each step."""

    @property
    def path_nanoseconds(self) -> float:
        return self.solution.path_nanoseconds * (1 + self.inner_paths)

    def _value(self, stage: int, state: State) -> Vector:
        payoff = self.solution.stages.payoff(stage, state)
        return (
            payoff
            if stage == self.solution.stages.last
            else np.maximum(payoff, self.approximation.continuation(stage, state, payoff)[0])
        )

    def _inner_mean(self, stage: int, state: State, fresh: _Fresh) -> Vector:
        stages, total = self.solution.stages, np.zeros(state.count)
        batch = max(_MOST_INNER_PATHS_AT_ONCE // 8 // state.count, 1)
        for done in range(0, self.inner_paths, batch):
            inner = _copies(state, min(batch, self.inner_paths - done))
            inner = stages.step(stage, inner, fresh(stages.widths[stage], inner.count))
            total += self._value(stage, inner).reshape(state.count, -1).sum(axis=1)
        return total / self.inner_paths

    def evaluate(self, normals: Matrix) -> Matrix:
        stages, count, fresh = self.solution.stages, normals.shape[1], _Fresh(normals[-1])
        state, martingale = stages.today(count), np.zeros(count)  # the martingale is kept net of payments
        best, stopped, is_alive = np.full((2, count), -np.inf), np.full(count, np.nan), np.ones(count, bool)
        memo = self.approximation.continuation(0, state, stages.payoff(0, state))[1]
        for stage in range(1, stages.last + 1):
            step_normals = stages.normals_of(stage, normals)
            before, state = state, stages.step(stage, state, step_normals)
            if not self.inner_paths:
                martingale += self.approximation.increment(stage, memo, state, step_normals) - stages.paid(state)
            elif step_normals.size:
                martingale += self._value(stage, state) - self._inner_mean(stage, before, fresh)
            holding = payoff = stages.payoff(stage, state)
            if stage < stages.last:
                holding, memo = self.approximation.continuation(stage, state, payoff)
            payoffs, is_over = (
                np.array([self.raised(stage, state, payoff), payoff]),
                stages.is_over(stage, state),
            )
            can_stop = is_alive & (is_over | stages.is_offered(stage, state, payoffs))
            best, is_alive = np.where(can_stop, np.maximum(best, payoffs - martingale), best), ~is_over
            stopping = np.isnan(stopped) & stages.stops(stage, state, payoff, holding)
            stopped = np.where(stopping, payoff - martingale, stopped)
        return np.asarray(best - stopped)


class PolicyGap(_Gap):
    """The gap with Andersen and Broadie's (2004) martingale: that of the policy's value, found by inner simulation.

    Dates without an offer are skipped (Broadie and Cao, 2008). Few inner paths serve where the choice is plain, or
    where the martingale is far ahead since the policy stopped. Their number depends on the outer path alone, so the
    bound holds whatever it is.
    """

    @property
    def path_nanoseconds(self) -> float:
        return self.solution.path_nanoseconds * (1 + policy_gap_valuations(self.solution.stages, self.inner_paths))

    def _inner_sizes(self, stage: int, margins: Vector) -> Vector:
        noise = self.solution.inner_noise(stage) + 1e-300
        enough = (_CLEAR_MARGIN * noise / np.maximum(margins, 1e-9 * noise)) ** 2
        return np.asarray(np.clip(enough, min(FEWEST_INNER_PATHS, self.inner_paths), self.inner_paths))

    def _holding_values(self, states: Sequence[State], sizes: IndexMatrix, fresh: _Fresh) -> Matrix:
        """[stage, path]: the mean value of `sizes` inner paths. Several stages run together, in batches."""
        stages, (_, count) = self.solution.stages, sizes.shape
        owners, totals = np.repeat(np.arange(sizes.size), sizes.ravel()), np.zeros(sizes.size)
        numbers = max(*stages.widths, *stages.brownian_counts) + len(states[0].ledger)
        batch = min(_MOST_INNER_PATHS_AT_ONCE, max(_MOST_NUMBERS_AT_ONCE // numbers, _FEWEST_AT_ONCE))
        for first in range(0, owners.size, batch):
            of_stage, paths = np.divmod(batch_owners := owners[first : first + batch], count)
            born, starts = np.unique(of_stage, return_index=True)
            births = {
                k: states[k].take(some) for k, some in zip(born.tolist(), np.split(paths, starts[1:]), strict=True)
            }
            columns = follow(
                stages, self.approximation, births, lambda k, numbers: fresh(stages.widths[k], numbers.size)
            )
            totals += np.bincount(batch_owners, columns[CASH], sizes.size)
        return np.asarray(totals.reshape(sizes.shape) / np.maximum(sizes, 1))

    def evaluate(self, normals: Matrix) -> Matrix:
        stages, count = self.solution.stages, normals.shape[1]
        shape, states, ahead = (stages.last + 1, count), [stages.today(count)], np.zeros(count)
        offers, can_stop = np.zeros((2, *shape)), np.zeros((2, *shape), bool)
        stops, sizes, is_alive = np.zeros(shape, bool), np.zeros(shape, np.int64), np.ones(count, bool)
        for stage in range(1, stages.last + 1):
            states.append(state := stages.step(stage, states[-1], stages.normals_of(stage, normals)))
            holding = payoff = stages.payoff(stage, state)
            if stage < stages.last:
                holding = self.approximation.continuation(stage, state, payoff)[0]
            offers[:, stage], is_over = (
                (self.raised(stage, state, payoff), payoff),
                stages.is_over(stage, state),
            )
            can_stop[:, stage] = is_alive & (is_over | stages.is_offered(stage, state, offers[:, stage]))
            stops[stage], is_alive = is_alive & stages.stops(stage, state, payoff, holding), ~is_over
            margins = ahead + abs(holding - payoff)
            sizes[stage] = np.where(can_stop[0, stage] & is_alive, self._inner_sizes(stage, margins), 0)
            ahead = np.where(stops[stage], margins, ahead)
        # At a date where the policy stops, its value is the payoff, and the martingale carries on by the difference.
        payoffs, holding_values = offers[1], self._holding_values(states, sizes, _Fresh(normals[-1]))
        excess = (payoffs - holding_values) * stops
        martingale = np.where(stops, payoffs, holding_values) + np.cumsum(excess, axis=0) - excess
        return np.asarray(np.where(can_stop, offers - martingale, -np.inf).max(axis=1))


@dataclass(frozen=True, eq=False)
class RandomTree(Integrand):
    """Broadie and Glasserman's (1997) low estimator or, with `gap`, their high one less the low one."""

    stages: Stages
    branches: int
    gap: bool

    @property
    def dimension(self) -> int:
        return 1

    @property
    def leaves(self) -> int:
        return int(self.branches ** sum(width > 0 for width in self.stages.widths))

    @property
    def path_nanoseconds(self) -> float:
        return 2 * self.leaves * self.stages.step_nanoseconds / self.stages.last

    @cached_property
    def _raised(self) -> Callable[[int, State, Vector], Vector]:
        return raised_payoff(self.stages)

    def _estimates(self, stage: int, state: State, fresh: _Fresh) -> tuple[Vector, Vector]:
        """Return the low and the high estimate for each path of `state`, from the subtree that starts at `stage`."""
        stages, payoff = self.stages, self.stages.payoff(stage, state)
        raised = self._raised(stage, state, payoff) if stage else payoff
        if stage == stages.last:
            return payoff, raised
        width = stages.widths[stage + 1]
        branches = self.branches if width else 1
        children = stages.step(stage + 1, _copies(state, branches), fresh(width, state.count * branches))
        low, high = (values.reshape(-1, branches) for values in self._estimates(stage + 1, children, fresh))
        if not width:  # no decision can be independent of a single branch, so the low estimator holds on
            return low[:, 0], np.maximum(raised, high[:, 0])
        others = (low.sum(axis=1, keepdims=True) - low) / (branches - 1)
        exercised = (payoff[:, None] > 0) & (payoff[:, None] >= others)
        return np.where(exercised, payoff[:, None], low).mean(axis=1), np.maximum(raised, high.mean(axis=1))

    def evaluate(self, normals: Matrix) -> Matrix:
        count, fresh, batch = normals.shape[1], _Fresh(normals[0]), max(_MOST_INNER_PATHS_AT_ONCE // self.leaves, 1)
        trees = [
            self._estimates(0, self.stages.today(min(batch, count - done)), fresh) for done in range(0, count, batch)
        ]
        low, high = np.hstack(trees)
        return np.array([high - low, high - low] if self.gap else [low, np.zeros(count)])
