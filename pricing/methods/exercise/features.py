"""A state as a few bounded coordinates to regress on, and a step as a few shocks of mean 0 to hedge with."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pricing.arrays import Indices, Matrix, Vector
from pricing.contracts.underlying import Basket, Extreme
from pricing.jit import kernel
from pricing.methods.exercise.stages import Stages, State
from pricing.models.protocols import HasState
from pricing.sampling.vector_math import elementwise, exp_array, log_array

# Assets further down the ranking hardly move the value; a larger basket is seen through its averages.
_MOST_RANKS = 5
MOST_SHARES = 5
# Coordinates stay nearly straight within this many of the remaining deviations.
_STRAIGHT = 1.5


@kernel
def _squash_into(out: Vector, values: Vector) -> None:
    for i in range(values.size):
        out[i] = values[i] / math.sqrt(1.0 + values[i] * values[i])


squash = elementwise(_squash_into)
"""Maps values into the range from -1 to 1, nearly linearly around 0."""


@dataclass(frozen=True)
class Observed:
    coordinates: Matrix
    level: Vector
    """[path]: the level of the underlying."""
    size: Vector
    """[path]: the unit in which values are measured."""
    memo: Matrix
    """What `shocks` needs: log-spots, then the leading assets' indices or a basket's shares."""
    cells: Vector | None = None
    """[path]: the cell that the path is in, or -1 if the path is over. Each cell has a separate fit."""

    def by_cell(self, count: int) -> Iterator[tuple[int, Indices | slice, "Observed"]]:
        """Yield each cell that has paths, with the indices of its paths and what is observed of them."""
        for cell in range(count):
            paths = None if self.cells is None else np.flatnonzero(self.cells == cell)
            if paths is None or paths.size == self.size.size:
                yield cell, slice(None), self
            elif paths.size:
                in_cell = self.coordinates.take(paths, axis=1), self.level[paths], self.size[paths]
                yield cell, paths, Observed(*in_cell, self.memo[:0])


class Features:
    """The coordinates of a regression and the shocks of its hedge.

    The first coordinate is the underlying's. Then come the gaps behind the leading asset, or a basket's make-up.
    """

    cells = 1

    def __init__(self, stages: Stages, underlying: Basket | Extreme, by_asset: bool = False) -> None:
        """Assets with a weight of 0 are left out. If a basket is seen `by_asset`, each has a shock of its own."""
        model = stages.problem.model
        self._stages, self._model, self._assets, self._underlying = stages, model, model.spots.size, underlying
        scales = underlying.scales(self._assets)
        self._used, self._by_asset = np.flatnonzero(scales) if scales.any() else np.zeros(1, np.int64), by_asset
        self._ranks = min(self._used.size, _MOST_RANKS) if underlying.linear_weights(self._assets) is None else 0
        self._leading_sign = 1.0 if underlying.type == "max" else -1.0
        self._head_starts = np.full((self._assets, 1), -np.inf)
        if self._ranks:
            self._head_starts[self._used, 0] = self._leading_sign * np.log(scales[self._used])
        horizon = np.array([stages.problem.horizon])
        traits = [model.total_variance(horizon)[0] ** 0.5, model.log_growth(horizon)[0]]
        self._traits = [(trait - trait.mean()) / np.ptp(trait) for trait in traits if np.ptp(trait) > 1e-12]
        self.weights = [1]
        """[coordinate]: the weight of the coordinate's power in a term's total degree."""
        if self._ranks:
            self.weights += [1, 2, 3, 4][: self._ranks - 1] + [2, 3] * len(self._traits)
        elif self._used.size <= MOST_SHARES:
            self.weights += [1 if by_asset else 2] * (self._used.size - 1)
        else:
            self.weights += [2] * (len(self._traits) + 1)
        self._stateful = stages.problem.asset if isinstance(stages.problem.asset, HasState) else None
        self.weights += [1] if self._stateful else []
        self._typical_volatilities = None
        """[asset, 1]: each asset's typical volatility. It is set only for a basket that has random variances."""
        if self._assets > 1 and any(isinstance(asset, HasState) for asset in model.asset_models):
            self._typical_volatilities = np.sqrt(model.total_variance(horizon).T / horizon) + 1e-6
            self.weights += [2, 3] if self._ranks else [2]
        self._has_variance = model.asset_models[0].driver_loadings.size > 1
        if self._assets > 1:
            self._spot_shocks = self._ranks + 3 if self._ranks else 2 * self._used.size if by_asset else 2
        else:
            self._spot_shocks = 2 + 3 * self._has_variance + bool(stages.problem.jump_sources)
        self._rate_deviation = (
            float(rates.variance(stages.problem.horizon)) ** 0.5 if (rates := model.random_rates) else 0.0
        )
        self.weights += [2] if rates else []
        self.shock_count = self._spot_shocks + bool(rates)

    def observe(self, stage: int, state: State) -> Observed:
        raise NotImplementedError

    def market(self, stage: int, state: State, seen: State) -> tuple[Vector, Vector, list[Vector], Matrix]:
        """Return the underlying's level and size, the coordinates after the first, and the memo.

        The underlying is written on the spots of `seen`, which a script may take relative to its state.
        """
        stages = self._stages
        deviation, rows, memo = stages.remaining_deviation(stage), list[Vector](), stages.deflated_logs(state)
        if self._ranks:
            keys, order = np.empty((2, self._ranks, state.count))
            _rank(keys, order, self._leading_sign * seen.logs + self._head_starts)
            level = size = exp_array(self._leading_sign * keys[0])
            rows += [*squash((keys[0] - keys[1:]) / (_STRAIGHT * deviation))]
            rows += [trait[order[rank].astype(np.int64)] for trait in self._traits for rank in (0, 1)]
            if self._typical_volatilities is not None:
                rows += [
                    *np.take_along_axis(self._relative_volatilities(stage, state), order[:2].astype(np.int64), axis=0)
                ]
            memo = np.vstack([memo, order])
        elif self._assets > 1:
            exposures = self._underlying.exposures(seen.spots)
            level, size = exposures.sum(axis=0), abs(exposures).sum(axis=0) + 1e-300
            shares = exposures / size
            if self._used.size <= MOST_SHARES:
                rows += [*shares[self._used[1:]]]
            else:
                rows += [trait @ shares for trait in self._traits] + [
                    np.sqrt((shares * (self._model.correlation_matrix @ shares)).sum(axis=0).clip(0))
                ]
            if self._typical_volatilities is not None:
                rows.append((abs(shares) * self._relative_volatilities(stage, state)).sum(axis=0))
            memo = np.vstack([memo, shares])
        else:
            level = self._underlying.of(seen.spots)
            size = abs(level)
        if asset := self._stateful:
            horizon = stages.problem.horizon
            position = np.zeros(state.count) if state.states is None else asset.state_position(state.states[0], horizon)
            # Centred a little below the middle of the nodes, where the state mostly is.
            rows.append(squash(3 * position / max(asset.state_nodes(horizon).size - 1, 1) - 1.0))
        if self._model.random_rates:
            rows.append(
                squash(
                    np.zeros(state.count)
                    + stages.excess_rates(stage, state) / (_STRAIGHT * self._rate_deviation + 1e-300)
                )
            )
        return level, size, rows, memo

    def _relative_volatilities(self, stage: int, state: State) -> Matrix:
        """[asset, path]: how far each volatility is above its typical size."""
        return squash(self._stages.volatilities(stage, state) / self._typical_volatilities - 1)

    def shocks(self, stage: int, memo: Matrix, state: State, factors: Matrix) -> Matrix:
        """[shock, path]: the returns over the forward in the step into `stage`, and Hermite terms in its `factors`."""
        # Without volatility the Brownian motions move nothing, and a hedge in them is only noise.
        if self._stages.problem.is_certain:
            return np.zeros((self.shock_count, state.count))
        of_spots = self._shocks_of_spots(stage, memo, state, factors)
        return np.vstack([of_spots, self._model.rate_loadings @ factors]) if self._model.random_rates else of_spots

    def _shocks_of_spots(self, stage: int, memo: Matrix, state: State, factors: Matrix) -> Matrix:
        stages, assets, correlation = self._stages, self._assets, self._model.correlation_matrix
        returns = stages.excess_returns(stage, memo[:assets], stages.deflated_logs(state), factors)
        asset_normals = self._model.loadings @ factors
        if self._ranks:
            out = np.empty((self._spot_shocks, state.count))
            _ranked_shocks(out, np.ascontiguousarray(memo[assets:]), returns, asset_normals, correlation)
            return out
        if self._by_asset:
            return np.vstack([returns[self._used], asset_normals[self._used] ** 2 - 1])
        if assets > 1:
            shares = memo[assets:]
            variance = (shares * (correlation @ shares)).sum(axis=0)
            return np.array([(shares * returns).sum(axis=0), (shares * asset_normals).sum(axis=0) ** 2 - variance])
        rows = [returns[0], asset_normals[0] ** 2 - 1]
        if self._has_variance:
            rows += [factors[0], factors[0] ** 2 - 1, factors[0] * factors[1]]
        return np.array([*rows, asset_normals[0]] if stages.problem.jump_sources else rows)


class OptionFeatures(Features):
    """The features of a call or a put, whose first coordinate is moneyness."""

    def __init__(self, stages: Stages) -> None:
        super().__init__(stages, stages.contract.written_on)

    def observe(self, stage: int, state: State) -> Observed:
        contract, (level, size, rows, memo) = self._stages.contract, self.market(stage, state, state)
        if contract.written_on.is_positive and contract.strike > 0:
            moneyness = log_array(level) - math.log(contract.strike)
        else:
            moneyness = (level - contract.strike) / (size + 1e-300)
        first = squash(moneyness * (contract.sign / (_STRAIGHT * self._stages.remaining_deviation(stage))))
        size = 0.5 * (size + abs(contract.strike)) * self._stages.deflators(state) + 1e-300
        return Observed(np.array([first, *rows]), level, size, memo)


@kernel
def _rank(keys: Matrix, order: Matrix, values: Matrix) -> None:
    """Put each path's largest values in `keys`, falling, and their assets in `order`.

    This is an insertion sort without branches.
    """
    keys[:], order[:] = -np.inf, 0.0
    moving, owner = np.empty(values.shape[1]), np.empty(values.shape[1])
    for asset in range(values.shape[0]):
        for p in range(moving.size):
            moving[p], owner[p] = values[asset, p], asset
        for rank in range(min(asset + 1, keys.shape[0])):
            key, holder = keys[rank], order[rank]
            for p in range(moving.size):
                a, b, i, j = moving[p], key[p], owner[p], holder[p]
                key[p], moving[p] = (a if a > b else b), (b if a > b else a)
                holder[p], owner[p] = (i if a > b else j), (j if a > b else i)


@kernel
def _ranked_shocks(out: Matrix, order: Matrix, returns: Matrix, normals: Matrix, correlation: Matrix) -> None:
    """Fill `out` with the ranked assets' returns, then the second-order Hermite terms of the two leading assets."""
    ranks = order.shape[0]
    for rank in range(ranks):
        for p in range(out.shape[1]):
            out[rank, p] = returns[np.uint32(order[rank, p]), p]
    for p in range(out.shape[1]):
        first, second = np.uint32(order[0, p]), np.uint32(order[1, p])
        a, b = normals[first, p], normals[second, p]
        out[ranks, p], out[ranks + 1, p], out[ranks + 2, p] = (
            a * a - 1.0,
            b * b - 1.0,
            a * b - correlation[first, second],
        )
