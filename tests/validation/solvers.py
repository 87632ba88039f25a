"""The backward equation of one asset, on values [layer, state, spot]. A state is a regime or a variance.

Differences are in the spot and not its log, so that a value linear in the spot is exact however heavy the tail.
"""

import math
from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicSpline

from tests.validation import bands, market
from tests.validation.mesh import TooNarrowError, jump_matrix

# Rounds of iteration on jumps and switches. Each gains an order in the time step.
ROUNDS = 3
# Nodes in the polynomial that reads a value: its second derivative is then of fourth order.
STENCIL = 6
# The time over which today's coefficients are read, for theta: shorter than any knot.
INSTANT = 1e-7


def reading_weights(nodes, point):
    """[derivative, node]: what gives the value and its first two derivatives at a point."""
    first = min(max(np.searchsorted(nodes, point) - STENCIL // 2, 0), nodes.size - STENCIL)
    near = nodes[first : first + STENCIL] - point
    scale, weights = np.ptp(near), np.zeros((3, nodes.size))
    coefficients = np.linalg.inv(np.vander(near / scale, increasing=True))
    weights[:, first : first + STENCIL] = coefficients[:3] * np.array([[1], [1 / scale], [2 / scale**2]])
    return weights


class Solver:
    """Black-Scholes, Merton, local volatility and regimes.

    `lower` and `upper` cut the mesh. There the value is held, as at a barrier, or with `reflecting` is proportional to
    the spot, as at a running extreme (Wilmott, Dewynne and Howison, 1993). `floor` is what exercise pays at any time.
    """

    def __init__(self, mesh, model, lower=None, upper=None, reflecting=False, floor=None):
        self.mesh, self.model, self.floor = mesh, model, floor
        self.spots = spots = mesh.spots[(mesh.spots >= (lower or 0)) & (mesh.spots <= (upper or np.inf))]
        if spots.size < STENCIL:
            raise TooNarrowError
        first, second = bands.derivatives(spots)
        self.drift, self.diffusion = first * spots, second * spots**2 / 2
        self.moves = np.ones(spots.size)
        for end, inner, cut in ((0, 1, lower), (-1, -2, upper)):
            if cut and not reflecting:
                self.moves[end] = 0.0
            elif cut or end:
                # V' = V / S, which far up is the asymptote, and at a cut gives a ghost node.
                self.drift[1, 0, end] = 1.0
            if cut and reflecting:
                ratio = spots[end] / (spots[inner] - spots[end])
                self.diffusion[1, 0, end], self.diffusion[2 if end == 0 else 0, 0, end] = -ratio - ratio**2, ratio**2
        self.unit = np.array([0.0, 1.0, 0.0])[:, None, None] * self.moves
        jumps, self.jumps = model.get("jumps", []), None
        self.compensator = sum(jump["intensity"] * market.mean_jump(jump) for jump in jumps)
        self.leaving = sum(jump["intensity"] for jump in jumps)
        if jumps:
            matrix = jump_matrix(spots, jumps, bool(lower) and reflecting, not upper or reflecting)
            self.jumps = (matrix * self.moves[:, None]).T
        self.switches = np.array(model["switch_rates"], float) if "switch_rates" in model else None
        if self.switches is not None:
            self.leaving = self.switches.sum(axis=1)[:, None]
        self.start = self._start()

    def _start(self):
        return np.array(self.model.get("start", [1.0]), float)

    def _variance(self, start, end):
        if "surface" in self.model:
            return market.local_volatility(self.model["surface"], (start + end) / 2, self.spots) ** 2
        if "volatilities" in self.model:
            return np.square(self.model["volatilities"])[:, None]
        return market.forward(self.model["volatility"], start, end, 2)

    def _volatility(self, variance):
        return np.sqrt(variance)

    def _operator(self, start, end):
        rate = market.forward(self.model["rate"], start, end)
        carry = (market.carry(self.model, end) - market.carry(self.model, start)) / (end - start)
        variance = self._variance(start, end)
        growth = carry - self.compensator - market.quanto_drag(self.model) * self._volatility(variance)
        return variance * self.diffusion + growth * self.drift - (rate + self.leaving) * self.unit

    def _arrivals(self, values):
        if self.jumps is not None:
            return values @ self.jumps
        return 0.0 if self.switches is None else self.switches @ values * self.moves

    def _change(self, operator, values):
        return bands.apply(operator, values) + self._arrivals(values)

    def _implicit(self, operator, weight, known, values):
        """By fixed-point iteration on what arrives (d'Halluin, Forsyth and Vetzal, 2005)."""
        for _ in range(1 if self.jumps is None and self.switches is None else ROUNDS):
            target = known + weight * self._arrivals(values)
            if self.floor is None:
                values = bands.solve(operator, weight, target)
            else:
                values = bands.solve_above(operator, weight, target, self.floor, values)
        return values

    def _step(self, operator, values, length, is_first):
        """TR-BDF2, which damps kinks and so keeps gamma clean (Le Floc'h, 2014)."""
        share = 2 - math.sqrt(2)
        weight = share * length / 2
        middle = self._implicit(operator, weight, values + weight * self._change(operator, values), values)
        known = (middle - (1 - share) ** 2 * values) / (share * (2 - share))
        return self._implicit(operator, weight, known, values + (middle - values) / share)

    def at(self, values, spots):
        return CubicSpline(self.spots, values, axis=2)(np.clip(spots, self.spots[0], self.spots[-1]))

    def march(self, payoff, events=None):
        """Today's values. `events` maps a date to what turns the values just after it into those just before."""
        values = np.repeat(np.atleast_2d(payoff)[:, None], self.start.size, axis=1)
        dividends, varies = market.dividends(self.model), "times" in self.model.get("surface", {})
        for end, start in pairwise(reversed(self.mesh.dates)):
            if events and end in events:
                values = events[end](values)
            if end in dividends:
                values = np.where(self.moves, self.at(values, self.spots - dividends[end]), values)
                values = values if self.floor is None else np.maximum(values, self.floor)
            values, operator = np.ascontiguousarray(values), self._operator(start, end)
            for later, earlier in pairwise(self.mesh.times(start, end)):
                operator = self._operator(earlier, later) if varies else operator
                values = self._step(operator, values, later - earlier, later == end)
        return values

    def read(self, values, spot):
        """[layer; price, delta, gamma and theta]. Theta is what the equation leaves, and 0 where it is exercised."""
        decay = -self._change(self._operator(0.0, INSTANT), values)
        if self.floor is not None:
            decay = np.where(values > self.floor, decay, 0.0)
        weights = reading_weights(self.spots, spot)
        return np.column_stack([self.start @ values @ weights.T, self.start @ decay @ weights[0]])


def _across(operation, *arguments):
    """A banded operation along the states in place of the spots."""
    *leading, values = arguments
    return np.ascontiguousarray(operation(*leading, np.ascontiguousarray(values.swapaxes(1, 2))).swapaxes(1, 2))


class HestonSolver(Solver):
    """Heston and Bates, by alternating directions (in 't Hout and Foulon, 2010)."""

    def __init__(self, mesh, model, **terms):
        super().__init__(mesh, model, **terms)
        variances = mesh.variances
        first, second = bands.derivatives(variances)
        # At both ends the variance only drifts, inwards.
        first[1:, 0, 0] = np.array([-1, 1]) / (variances[1] - variances[0])
        first[:2, 0, -1] = np.array([-1, 1]) / (variances[-1] - variances[-2])
        pull, noise = model["kappa"] * (model["theta"] - variances), model["xi"] ** 2 * variances / 2
        self.reversion = (pull * first + noise * second) * self.moves[:, None]
        self.mixed = model["rho"] * model["xi"] * variances * first
        self.mixed[..., -1] = 0.0
        self.exercise_rate = 0.0

    def _start(self):
        return reading_weights(self.mesh.variances, self.model["v0"])[0]

    def _variance(self, start, end):
        return self.mesh.variances[:, None]

    def _volatility(self, variance):
        """Its mean around each node, as the variance's density weighs it. Near 0 the node's own root is far too low."""
        nodes, model = self.mesh.variances, self.model
        shape = np.clip(2 * model["kappa"] * model["theta"] / (model["xi"] ** 2 + 1e-300), 1e-3, 1.0)

        def under_hats(power):
            """The integral of v^(power - 1) times each node's hat function."""
            means = np.diff(nodes ** (power + 1)) / np.diff(nodes) / (power + 1)
            return np.diff(means, prepend=0.0, append=nodes[-1] ** power) / power

        return (under_hats(shape + 0.5) / under_hats(shape))[:, None]

    def _parts(self, operator, values):
        by_spot, by_variance = bands.apply(operator, values), _across(bands.apply, self.reversion, values)
        mixed = bands.apply(self.drift, _across(bands.apply, self.mixed, values))
        return by_spot + by_variance + mixed + self._arrivals(values), by_spot, by_variance

    def _change(self, operator, values):
        return self._parts(operator, values)[0]

    def _step(self, operator, values, length, is_first):
        """Hundsdorfer and Verwer's scheme, after one damping step of Douglas's.

        Exercise is by Ikonen and Toivanen's splitting (Haentjens and in 't Hout, 2015).
        """
        weight = length * (1.0 if is_first else 0.5 + math.sqrt(3) / 6)
        exercise_rate = 0.0 if is_first else self.exercise_rate

        def corrected(explicit, by_spot, by_variance):
            halfway = bands.solve(operator, weight, explicit - weight * by_spot)
            return _across(bands.solve, self.reversion, weight, halfway - weight * by_variance)

        change, *parts = self._parts(operator, values)
        explicit = values + length * (change + exercise_rate)
        values = corrected(explicit, *parts)
        if not is_first:
            later_change, *parts = self._parts(operator, values)
            values = corrected(explicit + length / 2 * (later_change - change), *parts)
        if self.floor is None:
            return values
        self.exercise_rate = np.maximum(exercise_rate + (self.floor - values) / length, 0.0)
        return np.maximum(values - length * exercise_rate, self.floor)


def solver(mesh, model, **terms):
    return (HestonSolver if mesh.is_heston else Solver)(mesh, model, **terms)
