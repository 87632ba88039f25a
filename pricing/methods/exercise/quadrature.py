"""Backward induction for one diffusing asset, by quadrature over the scheme's own step.

At each node the next value is regressed on a few shocks of mean 0. The constant is the value of holding on, and the
slopes are a hedge. Its gains are a martingale whatever the table's errors, so the dual needs no inner simulation.
"""

import numpy as np
from numpy.polynomial import hermite_e

from pricing.arrays import Array, Cube, Matrix, SingleCube, Vector
from pricing.jit import kernel
from pricing.methods.exercise.knots import Knots
from pricing.methods.exercise.stages import Payoff, Stages, State
from pricing.models.protocols import HasState
from pricing.sampling.vector_math import clamp, cubic_weights, exp_array

MOST_ENTRIES = 1_200_000
"""The most nodes that a table may have over all stages and states. They take about 50 MB."""
# The number of Gauss-Hermite points for each factor, with one factor and with two. The value has kinks, so more points
# always help a little.
_POINTS = {1: 20, 2: 9}
# Shocks are at most of order 1. One whose variance is below this is rounding, and gets no slope.
_ROUNDING = 1e-14
# Shocks can be all but collinear, as at ρ = ±1. This share of their variance tames their slopes, at no cost to a hedge.
_RIDGE = 1e-4


def can_tabulate(stages: Stages) -> bool:
    problem = stages.problem
    is_known = problem.state_moments is not None or not isinstance(problem.asset, HasState)
    has_one_spot = problem.assets == 1 and not problem.traits.has_random_rates
    return has_one_spot and is_known and not problem.jump_sources and problem.deviation > 0


def _points(factors: int) -> tuple[Matrix, Vector]:
    """Return the quadrature's normals [factor, point], and their weights."""
    nodes, weights = hermite_e.hermegauss(_POINTS[factors])
    places = np.indices((nodes.size,) * factors).reshape(factors, -1)
    return nodes[places], (weights / weights.sum())[places].prod(axis=0)


def _shocks(stages: Stages, stage: int, before: State, after: State, normals: Matrix) -> Matrix:
    """[shock, path]: the excess return, the variance's surprise, and Hermite polynomials for the curvature."""
    z, asset = stages.stage_normals(stage, normals), stages.state_moments
    returns = stages.excess_returns(stage, before.logs, after.logs, z)[0]
    squares = z * z - 1
    if asset is None:
        return np.array([returns, squares[0], z[0] * (squares[0] - 2), squares[0] * (squares[0] - 4) - 2])
    assert before.states is not None and after.states is not None
    surprise = after.states[0] - asset.expected_state(before.states[0], stages.times[stage] - stages.times[stage - 1])
    mixed = [z[0] * z[1], z[0] * squares[1], z[1] * squares[0]]
    return np.array([returns, surprise, *squares, *(z * (squares - 2)), *mixed])


class QuadratureTable:
    """A table of holding values and hedges, found by quadrature.

    Both are divided by the spot plus the strike, so that they can stay flat beyond the nodes.
    """

    def __init__(
        self, stages: Stages, knots: Knots, payoff: Payoff | None = None, tables: list[SingleCube] | None = None
    ) -> None:
        """Solve for the tables or, given the `tables` of the unshifted problem, use these `stages` only for shocks."""
        self._stages, self._knots, asset = stages, knots, stages.problem.asset
        self._stateful = asset if isinstance(asset, HasState) else None
        self._origins = knots.first + stages.problem.model.log_growth(np.array([s.time for s in stages.all]))[:, 0]
        self._tables = tables or self._solved(payoff or stages.payoff)

    def under(self, stages: Stages) -> "QuadratureTable":
        return QuadratureTable(stages, self._knots, tables=self._tables)

    def _size(self, spots: Array) -> Array:
        contract = self._stages.contract
        return np.asarray(abs(contract.written_on.scales(1)[0]) * spots + abs(contract.strike) + 1e-300)

    def _state_positions(self, state: State) -> Vector:
        if self._stateful is None or state.states is None:
            return np.zeros(state.count)
        return self._stateful.state_position(state.states[0], self._stages.problem.horizon)

    def _solved(self, payoff: Payoff) -> list[SingleCube]:
        """Return a table [state, node, holding value then hedges] for each stage but the last."""
        stages, tables = self._stages, list[SingleCube]()
        states = self._stateful.state_nodes(stages.problem.horizon) if self._stateful else np.zeros(1)
        holding = np.zeros((states.size, self._knots.count))
        for stage in range(stages.last, 0, -1):
            logs = self._origins[stage] + self._knots.offsets
            values = np.maximum(holding, payoff(stage, State(logs[None])) / self._size(exp_array(logs)))
            table = self._one_step_back(stage, states, values)
            holding = table[:, :, 0]
            tables.append(np.ascontiguousarray(table, np.float32))
        return tables[::-1]

    def _one_step_back(self, stage: int, states: Vector, values: Matrix) -> Cube:
        """Return the table of the stage before `stage`, by regressing `values` on the shocks of the step."""
        stages, knots = self._stages, self._knots
        normals, weights = _points(stages.factors) if stages.widths[stage] else (np.zeros((0, 1)), np.ones(1))
        logs = self._origins[stage - 1] + knots.offsets
        # Where returns are free of the level, one node's moves serve all.
        starts = logs[:1] if stages.widths[stage] and stages.problem.traits.is_scale_free else logs
        shape = (states.size, starts.size, weights.size)
        state, node, point = np.indices(shape).reshape(3, -1)
        before = State(starts[node][None], states[state][None] if self._stateful else None)
        point_normals = normals.take(point, axis=1)
        after = stages.step(stage, before, point_normals)
        moves = (after.logs - before.logs).reshape(shape).transpose(0, 2, 1).copy()

        following = np.empty((states.size, weights.size, knots.count))
        offset = self._origins[stage - 1] - self._origins[stage]
        positions = self._state_positions(after).reshape(shape)[:, 0].copy()
        spots = exp_array(logs)
        spot_shares = 1 - self._size(np.zeros(1)) / self._size(spots)
        _at_next_step(following, values, positions, (moves + offset) / knots.spacing, np.expm1(moves), spot_shares)
        if not stages.widths[stage]:
            return following.transpose(0, 2, 1)

        regressors = np.vstack([np.ones(before.count), _shocks(stages, stage, before, after, point_normals)])
        regressors = np.moveaxis(regressors.reshape(-1, *shape), 0, 2)  # [state, start, shock, point]
        weighted = regressors * weights
        gram = weighted @ regressors.swapaxes(2, 3)
        slopes = np.arange(1, gram.shape[2])
        gram[:, :, slopes, slopes] += _RIDGE * gram[:, :, slopes, slopes] + _ROUNDING
        if starts.size == 1:
            return np.asarray((np.linalg.solve(gram, weighted)[:, 0] @ following).transpose(0, 2, 1))
        return np.asarray(np.linalg.solve(gram, weighted @ following.transpose(0, 2, 1)[..., None])[..., 0])

    def continuation(self, stage: int, state: State, payoff: Vector) -> tuple[Vector, Matrix]:
        if self._stateful and state.states is None:
            asset = self._stages.model.asset_models[0]
            assert isinstance(asset, HasState)
            state = State(state.logs, np.full((1, state.count), asset.starting_state()))
        table, nodes = self._tables[stage], (state.logs[0] - self._origins[stage]) / self._knots.spacing
        interpolated = np.empty((table.shape[2], state.count))
        _interpolate(interpolated, table, self._state_positions(state), nodes)
        interpolated *= self._stages.discount_ratios[stage] * self._size(state.spots[0])
        memo = np.vstack([interpolated[1:], state.logs, nodes if state.states is None else state.states])
        return interpolated[0], memo

    def increment(self, stage: int, memo: Matrix, state: State, normals: Matrix) -> Vector:
        if not normals.size:
            return np.zeros(state.count)
        shocks = _shocks(self._stages, stage, State(memo[-2:-1], memo[-1:]), state, normals)
        return np.asarray(np.einsum("kp,kp->p", memo[:-2], shocks))


@kernel
def _at_next_step(out: Cube, values: Matrix, states: Matrix, shifts: Cube, returns: Cube, spot_shares: Vector) -> None:
    """Set out[state, point, node] to `values` at states[state, point], `shifts` nodes on from that node.

    The value is rescaled to the size of the node that it starts from. `shifts` and `returns` are [state, point, node],
    or the same for every node.
    """
    count = values.shape[1]
    padded = np.empty(3 * count + 4)
    row = padded[count : 2 * count]
    for state in range(out.shape[0]):
        for point in range(out.shape[1]):
            first, weights = cubic_weights(states[state, point], values.shape[0])
            row[:] = 0.0
            for k in range(min(4, values.shape[0])):
                weight, source = weights[k], values[first + k]
                for node in range(count):
                    row[node] += weight * source[node]
            target, shift, gain = out[state, point], shifts[state, point], returns[state, point]
            if shift.size > 1:
                for node in range(count):
                    at, w = cubic_weights(node + shift[node], count)
                    value = w[0] * row[at] + w[1] * row[at + 1] + w[2] * row[at + 2] + w[3] * row[at + 3]
                    target[node] = value * (1.0 + spot_shares[node] * gain[node])
                continue
            padded[:count], padded[2 * count :] = row[0], row[-1]
            at, w = cubic_weights(count + shift[0], 2 * count + 4)
            a, b, c, d, common_gain = padded[at:], padded[at + 1 :], padded[at + 2 :], padded[at + 3 :], gain[0]
            for node in range(count):
                value = w[0] * a[node] + w[1] * b[node] + w[2] * c[node] + w[3] * d[node]
                target[node] = value * (1.0 + spot_shares[node] * common_gain)


@kernel
def _interpolate(out: Matrix, table: SingleCube, states: Vector, nodes: Vector) -> None:
    """Interpolate the holding value by cubics. A hedge need not be as exact, so hedges are interpolated linearly."""
    for p in range(nodes.size):
        state, state_weights = cubic_weights(states[p], table.shape[0])
        node, w = cubic_weights(nodes[p], table.shape[1])
        holding = 0.0
        for k in range(min(4, table.shape[0])):
            row, at = np.uint32(state + k), np.uint64(node)
            a, b, c, d = at, at + np.uint64(1), at + np.uint64(2), at + np.uint64(3)
            along = (
                w[0] * table[row, a, 0] + w[1] * table[row, b, 0] + w[2] * table[row, c, 0] + w[3] * table[row, d, 0]
            )
            holding += state_weights[k] * along
        out[0, p] = holding
        y, x = clamp(states[p], 0.0, table.shape[0] - 1.0), clamp(nodes[p], 0.0, table.shape[1] - 1.000001)
        low, high, left = np.uint32(y), np.uint32(min(y + 1.0, table.shape[0] - 1.0)), np.uint32(x)
        right, y, x = np.uint32(left + 1), y - low, x - left
        for shock in range(np.uint64(1), np.uint64(table.shape[2])):
            below = table[low, left, shock] + x * (table[low, right, shock] - table[low, left, shock])
            above = table[high, left, shock] + x * (table[high, right, shock] - table[high, left, shock])
            out[shock, p] = below + y * (above - below)
