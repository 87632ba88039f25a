"""Upper bounds, each as its gap above the lower bound.

For any martingale M that starts at 0, the price is at most E max(payoff - M) (Rogers, 2002; Haugh and Kogan, 2004).
"""

from dataclasses import dataclass

import numpy as np

from pricing.arrays import Indices, Matrix, Vector
from pricing.estimation.simulation import Integrand
from pricing.methods.exercise.lower import SolvedIntegrand, follow
from pricing.methods.exercise.stages import Stages, State
from pricing.sampling.philox import fill_normals

_MOST_INNER_PATHS_AT_ONCE = 1 << 16
_FEWEST_INNER_PATHS = 8


class _Fresh:
    """Any number of new normals, named by one normal that nothing else uses."""

    def __init__(self, key: Vector) -> None:
        self._seed, self._stream = int(key[:1].view(np.uint64)[0] >> np.uint64(1)), 0

    def __call__(self, rows: int, count: int) -> Matrix:
        out, self._stream = np.empty((rows, count)), self._stream + 1
        fill_normals(out, np.arange(rows), self._seed, self._stream, 0)
        return out


def _copies(state: State, counts: Indices | int) -> State:
    return state.take(np.repeat(np.arange(state.count), counts))


@dataclass(frozen=True, eq=False)
class DualGap(SolvedIntegrand):
    """With the guide's own martingale or, given `inner_paths`, one from simulating a step of its value."""

    inner_paths: int = 0

    @property
    def dimension(self) -> int:
        return super().dimension + 1

    @property
    def tile(self) -> int:
        return 64 if self.inner_paths else super().tile

    @property
    def path_nanoseconds(self) -> float:
        return self.solution.path_nanoseconds * (1 + self.inner_paths)

    def _value(self, stage: int, state: State) -> Vector:
        payoff = self.solution.stages.payoff(stage, state)
        return (
            payoff
            if stage == self.solution.stages.last
            else np.maximum(payoff, self.guide.look(stage, state, payoff)[0])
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
        state, martingale = stages.today(count), np.zeros(count)
        best, stopped = np.full(count, -np.inf), np.full(count, np.nan)
        memo = self.guide.look(0, state, np.zeros(count))[1]
        for stage in range(1, stages.last + 1):
            own = stages.normals_of(stage, normals)
            before, state = state, stages.step(stage, state, own)
            if not self.inner_paths:
                martingale += self.guide.increment(stage, memo, state, own)
            elif own.size:
                martingale += self._value(stage, state) - self._inner_mean(stage, before, fresh)
            payoff, stopping = stages.payoff(stage, state), np.isnan(stopped)
            counts = payoff > 0 if stage < stages.last else np.ones(count, bool)
            if stage < stages.last:
                holding, memo = self.guide.look(stage, state, payoff)
                stopping &= counts & (payoff >= holding)
            best = np.where(counts, np.maximum(best, payoff - martingale), best)
            stopped = np.where(stopping, payoff - martingale, stopped)
        return np.asarray((best - stopped)[None])


@dataclass(frozen=True, eq=False)
class PolicyGap(SolvedIntegrand):
    """Andersen and Broadie's (2004) martingale: that of the policy's own value, found by inner simulation.

    Dates out of the money are skipped (Broadie and Cao, 2008), and those where holding on is plainly better get
    few inner paths. Their number depends on the state alone, so the bound holds whatever it is.
    """

    inner_paths: int

    @property
    def dimension(self) -> int:
        return super().dimension + 1

    @property
    def tile(self) -> int:
        return 64

    @property
    def path_nanoseconds(self) -> float:
        return self.solution.path_nanoseconds * (1 + 0.06 * self.inner_paths * self.solution.stages.last)

    def evaluate(self, normals: Matrix) -> Matrix:
        stages, count, fresh = self.solution.stages, normals.shape[1], _Fresh(normals[-1])
        payoffs, margins = np.zeros((2, stages.last + 1, count))
        sizes, state, waiting = np.zeros((stages.last + 1, count), np.int64), stages.today(count), dict[int, State]()
        holding_values = np.zeros_like(payoffs)

        def simulate_waiting() -> None:
            cash = follow(
                stages, self.guide, waiting, lambda stage, numbers: fresh(stages.widths[stage], numbers.size)
            )[0]
            rows = list(waiting)
            owners = np.repeat(np.arange(len(rows) * count), sizes[rows].ravel())
            holding_values[rows] = np.bincount(owners, cash, len(rows) * count).reshape(-1, count) / np.maximum(
                sizes[rows], 1
            )
            waiting.clear()

        for stage in range(1, stages.last):
            state = stages.step(stage, state, stages.normals_of(stage, normals))
            payoffs[stage] = payoff = stages.payoff(stage, state)
            margins[stage] = self.guide.look(stage, state, payoff)[0] - payoff
            # The noise of a hedged inner path is a fraction of the spot's remaining spread.
            noise = 0.25 * stages.remaining_spread(stage) * stages.problem.scale * stages.discounts[stage]
            enough = (3 * noise / np.maximum(margins[stage], 1e-9 * noise)) ** 2
            sizes[stage] = np.where(
                payoff > 0, np.clip(enough, min(_FEWEST_INNER_PATHS, self.inner_paths), self.inner_paths), 0
            )
            if sizes[stage].any():
                waiting[stage] = _copies(state, sizes[stage])
            if waiting and (stage == stages.last - 1 or sizes[list(waiting)].sum() > _MOST_INNER_PATHS_AT_ONCE):
                simulate_waiting()
        # At a date where the policy stops, its value is the payoff, and the martingale carries on by the difference.
        excess, stops = payoffs - holding_values, (payoffs > 0) & (margins <= 0)
        carried = np.cumsum(excess * stops, axis=0) - excess * stops
        candidates = np.where(stops, 0.0, np.where(payoffs > 0, excess, -np.inf))
        candidates[-1] = 0.0
        return np.asarray((candidates - carried).max(axis=0)[None])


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

    def _estimates(self, stage: int, state: State, fresh: _Fresh) -> tuple[Vector, Vector]:
        stages, payoff = self.stages, self.stages.payoff(stage, state)
        if stage == stages.last:
            return payoff, payoff
        width = stages.widths[stage + 1]
        branches = self.branches if width else 1
        children = stages.step(stage + 1, _copies(state, branches), fresh(width, state.count * branches))
        low, high = (values.reshape(-1, branches) for values in self._estimates(stage + 1, children, fresh))
        if not width:  # no decision can be independent of a single branch, so the low estimator holds on
            return low[:, 0], np.maximum(payoff, high[:, 0])
        others = (low.sum(axis=1, keepdims=True) - low) / (branches - 1)
        exercised = (payoff[:, None] > 0) & (payoff[:, None] >= others)
        return np.where(exercised, payoff[:, None], low).mean(axis=1), np.maximum(payoff, high.mean(axis=1))

    def evaluate(self, normals: Matrix) -> Matrix:
        count, fresh, batch = normals.shape[1], _Fresh(normals[0]), max(_MOST_INNER_PATHS_AT_ONCE // self.leaves, 1)
        trees = [
            self._estimates(0, self.stages.today(min(batch, count - done)), fresh) for done in range(0, count, batch)
        ]
        low, high = np.hstack(trees)
        return np.array([high - low] if self.gap else [low, np.zeros(count)])
