"""A price on one grid plus corrections from ever finer ones (Giles, 2008), extrapolated to steps of no length.

With a bias of order α, each correction is r = 2^α times smaller than the one before, so all that would follow the
last add up to 1 / (r - 1) of it. That is Richardson's extrapolation (Lemaire and Pagès, 2017). Its own error shows
in how far it moved with the last level, which also holds where the bias itself turns round.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise
from operator import add
from typing import Self

import numpy as np

from pricing.arrays import Indices, Vector
from pricing.estimation.interval import SampleMean
from pricing.estimation.replicates import Figures
from pricing.estimation.run import Run
from pricing.estimation.simulation import Integrand, Simulation, start
from pricing.sampling.nets import REPLICATES

# If the next term of the bias has order 2α, the extrapolation errs by 1 / (r² - 1) of its last move. We allow for half
# as much again, and for at least the whole move, which holds as long as it converges at first order.
_SAFETY = 1.5
# That of order ¼, half the slowest that any scheme or payoff here should have.
_SLOWEST_RATIO = 2**0.25
# The move's noise is taken out of its size, and counted with the rest of the noise instead: as much of it as is in the
# likeliest error, up to this. The interval then holds as often as it claims even where the noise hides the move.
_MOST_COUNTED_NOISE = 0.5
# A run asks many times whether there is a bias, and a needless level doubles its cost. So the proof takes this many
# half-widths, about three standard errors.
_PROOF = 1.5
# A correction that only measures a bias gets this share of the base's work. A quasi-random base has far less noise
# than plain paths, and its corrections gain less, so they need more to keep up.
_MEASURING_SHARE, _QUASI_RANDOM_MEASURING_SHARE = 1 / 48, 1 / 8
# It gets less if its half-width is then below this share of the base's standard error, which widens the interval by a
# few percent at most. A quasi-random base's error is expected to fall with this power of its paths.
_SLIGHT_NOISE, _QUASI_RANDOM_RATE = 0.25, 0.6


def _proven(bias: SampleMean) -> float:
    return max(abs(bias.mean) - _PROOF * bias.half_width, 0.0)


@dataclass(frozen=True)
class Extrapolation:
    value: SampleMean
    bias: SampleMean
    """The value less the limit, at its likeliest."""
    error: SampleMean
    """The same with its margin of safety, and still with its sign."""
    bias_bound: float
    proven_bias: float
    noises: dict[Simulation, float]
    """What each level adds to the half-width, through the value and through the bias."""

    @property
    def half_width(self) -> float:
        return self.bias_bound + math.hypot(*self.noises.values())

    def as_biased_as(self, other: "Extrapolation", factor: float) -> "Extrapolation":
        """With at least `factor` times the other's bias."""
        bound, proven = factor * other.bias_bound, factor * other.proven_bias
        return replace(self, bias_bound=max(self.bias_bound, bound), proven_bias=max(self.proven_bias, proven))


class Levels:
    """Correction k is the change from the base grid × 2^(k - 1) to the base grid × 2^k. Without a bias there is none.

    Those up to 0 lie below the base, and only help to measure the bias. So do all if the caller fixed the base grid.
    """

    def __init__(
        self,
        base: Simulation,
        order: float | None,
        correction: Callable[[int], Simulation | None],
        indices: range,
        extrapolates: bool = True,
        trusted_from: float = 0,
        borrows_from: Callable[[], Extrapolation] | None = None,
    ) -> None:
        """`correction` gives None for a grid that is too fine. The order is `trusted_from` so many corrections.

        Slopes whose own corrections would be all noise take the step bias of the price that it `borrows_from`.
        """
        self.order, self._trusted_from, self.borrows_from = order, trusted_from, borrows_from
        self.base, self.extrapolates, self._ratio, self._correction = base, extrapolates, 2 ** (order or 1), correction
        self.corrections = {k: made for k in indices if (made := correction(k))}
        self._next = self._following()
        self._price_levels: Levels | None = None

    @property
    def simulations(self) -> list[Simulation]:
        return [self.base, *self.corrections.values()]

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(simulation.samples for simulation in self.simulations)

    @property
    def can_refine(self) -> bool:
        return self._next is not None

    def _following(self) -> Simulation | None:
        return self._correction(max(self.corrections) + 1) if self.corrections and self.extrapolates else None

    def refine(self, run: Run) -> None:
        assert self._next is not None
        self.corrections[max(self.corrections) + 1] = self._next
        self._next = self._following()
        self._share_samples()
        start(self.simulations, run)

    def keep(self, columns: Callable[[int], Indices], integrand: Callable[[int], Integrand]) -> None:
        """Go on with some columns alone. For each level, these give the columns and the integrand that has them."""
        for k, simulation in {0: self.base, **self.corrections}.items():
            simulation.keep(columns(k), integrand(k))
        self._next = self._following()

    def shared_with(self, price_levels: "Levels") -> Self:
        """Let `price_levels`, which have the same first columns, use these samples."""
        self._price_levels = price_levels
        self._share_samples()
        return self

    def _share_samples(self) -> None:
        if price_levels := self._price_levels:
            self.base.shares_with = price_levels.base
            for k, correction in self.corrections.items():
                correction.shares_with = price_levels.corrections.get(k)

    def measuring_sizes(self, base_samples: int, measuring: Iterable[Simulation]) -> dict[Simulation, int]:
        """For what measures the bias of a base grid that the caller fixed."""
        share = _QUASI_RANDOM_MEASURING_SHARE if self.base.source.is_quasi_random else _MEASURING_SHARE
        budget = share * base_samples * self.base.sample_cost
        return {
            level: level.source.samples_for(int(budget / level.integrand.path_nanoseconds) // REPLICATES * REPLICATES)
            for level in measuring
        }

    def sizes_for(self, paths: int) -> tuple[dict[Simulation, int], dict[Simulation, int]]:
        """Of the corrections, and of the base."""
        samples = self.base.source.samples_for(paths)
        sizes = self.measuring_sizes(samples, self.corrections.values())
        if self.base.samples and all(level.samples for level in sizes):
            rate = _QUASI_RANDOM_RATE if self.base.source.is_quasi_random else 0.5
            slight = _SLIGHT_NOISE * self.base.read().standard_error * (self.base.samples / samples) ** rate
            for level, size in sizes.items():
                enough = level.samples * min(level.read().half_width / (slight + 1e-300), 1e6) ** 2
                sizes[level] = min(size, level.source.samples_for(math.ceil(enough / REPLICATES) * REPLICATES))
        return sizes, {self.base: samples}

    def _limit_weights(self, levels: int) -> Vector:
        """Of the simulations, in the extrapolation from the first few."""
        weights = np.array([1.0, *(float(k > 0) for k in self.corrections)])
        weights[levels:] = 0.0
        weights[levels - 1] += 1 / (self._ratio - 1) if levels > 1 else 0.0
        return weights

    @property
    def weights(self) -> Vector:
        """Of the simulations in the value."""
        count = len(self.simulations)
        return self._limit_weights(count) if self.extrapolates else np.eye(count)[0]

    def _last_move(self, levels: int) -> Vector:
        """Of the extrapolation, as the last of these levels came. One correction alone is all a move."""
        move = np.zeros(len(self.simulations))
        move[levels - 1] = self._ratio / (self._ratio - 1)
        move[levels - 2] -= 1 / (self._ratio - 1) if levels > 2 else 0.0
        return move

    def read_many(self, terms: Sequence[Figures]) -> tuple[Vector, Vector, dict[Simulation, Vector]]:
        """As `read`, from each simulation's figures: their values, their biases, and each simulation's errors."""
        means, errors = np.array([term.means for term in terms]), np.array([term.errors for term in terms])
        if not self.corrections:
            return means[0], 0 * means[0], {self.base: errors[0]}

        def total(weights: Vector) -> Figures:
            return Figures(weights @ means, np.sqrt(weights**2 @ errors**2))

        count, likely = len(terms), 1 / (self._ratio**2 - 1)
        limit, move = self._limit_weights(count), self._last_move(count)
        safe = np.full(means.shape[1], max(_SAFETY * likely, 1.0))
        if count > 2:
            # Among hundreds of figures some pass any lesser proof by chance.
            last = np.maximum(terms[-1].proven_sizes - errors[-1], 0.0)
            ratios = np.maximum(abs(means[-2]) / (last + 1e-300), _SLOWEST_RATIO)
            safe = np.where(last > 0, np.maximum(safe, 1 / (ratios - 1)), safe)
        # The doubt is a bound, which counts as two standard errors.
        bias = total(limit - self.weights).likely_sizes + safe * total(move).likely_sizes / 2
        noises = abs(limit + min(likely, _MOST_COUNTED_NOISE) * move)[:, None] * errors
        return self.weights @ means, bias, dict(zip(self.simulations, noises, strict=True))

    def read(self, base: SampleMean, greek: int | None = None) -> Extrapolation:
        """Of the price, or of a Greek's column. `base` is its mean there, with whatever else the caller allows for."""
        if not self.corrections:
            return Extrapolation(base, SampleMean(0.0), SampleMean(0.0), 0.0, 0.0, {self.base: base.half_width})
        terms, unseen = [base], 0.0
        for below, level in pairwise(self.simulations):
            # A change that no path has yet made could be as large as those that carry the variance a level below.
            if terms[-1].variance:
                unseen = math.sqrt(terms[-1].variance * below.samples / terms[-1].effective_size)
            terms.append(level.read(0, unseen) if greek is None else level.read_extra(greek, unseen))

        def total(weights: Vector) -> SampleMean:
            return reduce(add, (term * weight for term, weight in zip(terms, weights.tolist(), strict=True)))

        count, likely = len(terms), 1 / (self._ratio**2 - 1)
        limit, move, safe = self._limit_weights(count), self._last_move(count), max(_SAFETY * likely, 1.0)
        if count > 2 and (last := terms[-1].proven_size):
            # Corrections that are seen to shrink by a smaller ratio ρ leave an error of the move over ρ - 1.
            safe = max(safe, 1 / (max(abs(terms[-2].mean) / last, _SLOWEST_RATIO) - 1))
        left_out, doubt = total(limit - self.weights), total(safe * move)
        if len(self.corrections) < self._trusted_from:
            # Corrections may halve by chance and then stall. So all that is extrapolated is in doubt, which is enough
            # if what is left shrinks by at least 1.5 a level (Giles's own test, 2015, but after extrapolating).
            doubt = max(doubt, terms[-1] * (1 / (self._ratio - 1)), key=lambda own: own.likely_size)
        # The last move may be small only because it is passing through 0. Then the one before foretells its size,
        # if less surely, so it has the benefit of a faster order.
        foretold = total(safe * self._last_move(count - 1)).proven_size / self._ratio**3 if count > 3 else 0.0
        noises = abs(limit + min(likely, _MOST_COUNTED_NOISE) * move) * [term.half_width for term in terms]
        return Extrapolation(
            value=total(self.weights),
            bias=total(self.weights - limit - likely * move),
            error=total(self.weights - limit - safe * move),
            bias_bound=left_out.likely_size + max(doubt.likely_size, foretold),
            proven_bias=_proven(left_out) + max(_proven(doubt), foretold),
            noises=dict(zip(self.simulations, noises.tolist(), strict=True)),
        )
