"""dS = (r - q) S dt + σ(X) S dW, where X is a Markov chain in continuous time."""

import math
from functools import cached_property
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator
from scipy import linalg

from pricing.arrays import Array, Cube, Matrix, Vector
from pricing.errors import refuse
from pricing.jit import inline, kernel
from pricing.market.volatility_shift import VolatilityShift, at_the_money
from pricing.models.base import AssetModel, Traits
from pricing.models.stepping import Diffused, Diffusion, Start, Stepping
from pricing.paths import FreeNoise
from pricing.sampling.philox import keyed_uniforms
from pricing.sampling.vector_math import normal_cdf_array
from pricing.schema import Numeric, Probability, Volatility, require_length

SwitchRate = Annotated[float, Field(ge=0, le=1_000), Numeric]
# The coarsest grid has at most this many steps. Shorter stays in a regime are resolved by the levels above, or else
# average out within a step.
_MOST_COARSEST_STEPS = 32


class RegimeSwitching(AssetModel):
    """A volatility that switches between regimes. With no switching, a mixture of normals."""

    type: Literal["regime_switching"]
    """The kind of model."""
    volatilities: Annotated[tuple[Volatility, ...], Field(min_length=1, max_length=10)]
    """The volatility in each regime: a year, as decimals."""
    switch_rates: tuple[tuple[SwitchRate, ...], ...] | None = None
    """The rates of switching [from][to], a year, with a diagonal of 0. No switching by default."""
    start: tuple[Probability, ...]
    """The probability of each regime today."""

    @model_validator(mode="after")
    def _check_chain(self) -> Self:
        regimes = len(self.volatilities)
        require_length(self.start, regimes, "/start", "regime")
        if abs(sum(self.start) - 1) > 1e-6:
            raise refuse("/start", f"The probabilities add up to {sum(self.start):g}. Make them add up to 1.")
        if self.switch_rates is not None:
            require_length(self.switch_rates, regimes, "/switch_rates", "regime")
            for index, row in enumerate(self.switch_rates):
                require_length(row, regimes, f"/switch_rates/{index}", "regime")
                if row[index]:
                    raise refuse(f"/switch_rates/{index}/{index}", "The diagonal must be 0.")
        return self

    @property
    def _rates(self) -> Matrix:
        return np.array(self.switch_rates or np.zeros((len(self.start),) * 2), float)

    @property
    def _generator(self) -> Matrix:
        return np.asarray(self._rates - np.diag(self._rates.sum(axis=1)))

    @property
    def traits_under_known_rates(self) -> Traits:
        return Traits(
            orders={"exact": 1.0 if self.quanto_drag and self._rates.any() else None},
            adjoint="scale_free",
            step_nanoseconds=8.0,
            has_exact_bridges=not self._rates.any(),
            has_random_drift=bool(self.quanto_drag),
            takes_finer_normals=True,
            extra_normals=5,  # the first regime and the first holding times, which gain most from Sobol points
            rough_greeks=frozenset(["theta"]),
        )

    def coarsest_steps(self, horizon: float) -> float:
        """Enough steps that each is about twice the shortest mean stay in a regime.

        Longer steps all smear a stay's variance alike, so their levels agree.
        """
        return min(max(2.0, 0.5 * horizon * float(self._rates.sum(axis=1).max())), _MOST_COARSEST_STEPS)

    def calm_variance(self, time: float) -> float:
        stays = self.start_probabilities() * np.exp(-self._rates.sum(axis=1) * time)
        variances = np.append(np.square(self.volatilities) * time, super().calm_variance(time))
        return float(1 / np.sum(np.append(stays, max(1 - stays.sum(), 0.0)) / (variances + 1e-300)))

    def log_third_moment(self, horizon: float) -> float:
        return 3 * max(self.volatilities) ** 2 * horizon

    def rare_events(self, horizon: float) -> list[tuple[float, float]]:
        """The events of starting in each regime, and of switching into it.

        One may be common while the other is rare.
        """
        events, start, move = [], self.start_probabilities(), max(self.volatilities) * math.sqrt(horizon)
        for regime in range(len(self.start)):
            absorbing = self._generator * (np.arange(len(self.start)) != regime)[:, None]
            reached = float(start @ linalg.expm(absorbing * horizon)[:, regime])
            events += [(chance, move) for chance in (float(start[regime]), reached - start[regime]) if chance > 0]
        return events

    def starting_state(self) -> float:
        return float(np.argmax(self.start))

    def start_probabilities(self) -> Vector:
        return np.array(self.start) / sum(self.start)

    def state_nodes(self, time: float, spare: int = 0) -> Vector:
        return np.arange(float(len(self.start)))

    def state_position(self, states: Vector, time: float) -> Vector:
        return states

    @cached_property
    def _typical_variance_rate(self) -> float:
        in_half_a_year = self.start_probabilities() @ linalg.expm(0.5 * self._generator)
        return float(in_half_a_year @ np.square(self.volatilities))

    def variance(self, times: Vector) -> Vector:
        return times * self._typical_variance_rate

    def shifted_volatility(self, shift: VolatilityShift) -> dict[str, Any]:
        amount = at_the_money(shift)
        return {"volatilities": tuple(max(volatility + amount, 0.0) for volatility in self.volatilities)}

    def volatility_at(self, time: float, logs: Vector, states: Vector | None) -> Vector:
        regimes = np.full(logs.size, self.starting_state()) if states is None else states
        return np.asarray(np.array(self.volatilities)[regimes.astype(int)])

    def volatility_inputs(self) -> tuple[float, ...]:
        return self.volatilities

    def transition(self, u: Array, start: float, end: float) -> Array:
        """The matrix exponential of the generator plus each regime's exponent (Buffington and Elliott, 2002)."""
        exponents = -0.5 * (u * (u + 1j))[:, None, None] * np.diag(np.square(self.volatilities))
        return np.moveaxis(_exponentials((self._generator + exponents) * (end - start)), 0, 2)

    def characteristic(self, u: Array, start: float, end: float, states: Vector | None = None) -> Array:
        by_regime = self.transition(u, start, end).sum(axis=1)
        return np.asarray(
            self.start_probabilities()[None] @ by_regime if states is None else by_regime[states.astype(int)]
        )

    def diffusion(self, stepping: Stepping) -> Diffusion:
        grid, carry = stepping.grid, stepping.carry.ravel()
        rates, levels, opening = self._rates, np.square(self.volatilities), self.start_probabilities()
        times_by_parts = {1: grid.times, 2: grid.refined().times}

        def diffuse(normals: Cube, extras: Matrix, start: Start, steps: slice) -> Diffused:
            length, count = carry[steps].size, normals.shape[2]
            parts, variances = 2 if len(normals) > length else 1, np.empty((len(normals), count))
            regimes = np.full((1, count), -1.0) if start.states is None else start.states.copy()
            times = times_by_parts[parts][parts * steps.start : parts * steps.stop + 1]
            _integrate_chain(variances, regimes[0], normal_cdf_array(extras), times, rates, levels, opening)
            midpoints = None
            if parts == 2:  # the halves' normals are summed as their variances weigh them
                (first, second), both = (normals[::2], normals[1::2]), variances[::2] + variances[1::2]
                shares = ((variances[::2] + 1e-300) / (both + 2e-300))[:, None]
                cosine, sine = np.sqrt(shares), np.sqrt(1 - shares)
                normals, variances, midpoints = (
                    cosine * first + sine * second,
                    both,
                    (shares, sine * first - cosine * second),
                )
            logs, deviations = np.empty((length + 1, count)), np.empty((length, count))
            logs[0] = start.logs
            _step(logs, deviations, variances, normals, carry[steps])
            free = FreeNoise(deviations[:, None], normals)
            return Diffused(logs[:, None], variances[:, None], free, regimes, midpoints=midpoints)

        return diffuse


def _exponentials(matrices: Array) -> Array:
    """The exponentials of a stack of matrices, by scaling and squaring all at once.

    SciPy's `expm` would loop over thousands of them.
    """
    squarings = max(0, math.ceil(math.log2(abs(matrices).sum(axis=2).max() + 1e-300)) + 3)
    small = matrices / 2.0**squarings
    excess = small
    for order in range(9, 1, -1):
        excess = small + small @ excess / order
    for _ in range(squarings):
        excess = 2 * excess + excess @ excess
    return np.asarray(excess + np.eye(matrices.shape[1]))


@inline
def _choose(weights: Vector, uniform: float) -> int:
    """The index that `uniform` picks, with chances in proportion to the `weights`."""
    left, chosen = uniform * weights.sum(), 0
    for index in range(weights.size):
        if weights[index] > 0.0 and left >= 0.0:
            chosen, left = index, left - weights[index]
    return chosen


@kernel
def _integrate_chain(
    variances: Matrix, regimes: Vector, uniforms: Matrix, times: Vector, rates: Matrix, levels: Vector, opening: Vector
) -> None:
    """Fill each step's variance, from exact switching times that do not depend on the grid.

    `regimes` is moved on in place. A path whose regime is negative first draws one from the `opening` chances.
    """
    leaving = rates.sum(axis=1)
    for p in range(regimes.size):
        regime = int(regimes[p]) if regimes[p] >= 0.0 else _choose(opening, uniforms[0, p])
        switch, switches = times[0] - math.log(uniforms[1, p]) / leaving[regime], 0
        for step in range(times.size - 1):
            now, total = times[step], 0.0
            while switch < times[step + 1]:
                total, now, switches = total + levels[regime] * (switch - now), switch, switches + 1
                wait, pick = keyed_uniforms(uniforms[1, p], switches)
                if switches + 1 < uniforms.shape[0]:
                    wait = uniforms[switches + 1, p]
                regime = _choose(rates[regime], pick)
                switch -= math.log(wait) / leaving[regime]
            variances[step, p] = total + levels[regime] * (times[step + 1] - now)
        regimes[p] = regime


@kernel
def _step(logs: Matrix, deviations: Matrix, variances: Matrix, normals: Cube, carry: Vector) -> None:
    for step in range(carry.size):
        before, after, growth, z = logs[step], logs[step + 1], carry[step], normals[step, 0]
        variance, deviation = variances[step], deviations[step]
        for p in range(z.size):
            deviation[p] = math.sqrt(variance[p])
            after[p] = before[p] + growth - 0.5 * variance[p] + deviation[p] * z[p]
