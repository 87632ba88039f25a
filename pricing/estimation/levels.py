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
from typing import NamedTuple, Self

import numpy as np

from pricing.arrays import Indices, Matrix, Vector
from pricing.estimation.estimate import Estimate
from pricing.estimation.interval import PROOF, SampleMean, total_error
from pricing.estimation.run import Run
from pricing.estimation.simulation import Integrand, Simulation, start
from pricing.sampling.nets import REPLICATES

# If the next term of the bias has order 2α, the extrapolation errs by 1 / (r² - 1) of its last move. We allow for this
# many times that, and for at least the whole move, which holds as long as it converges at first order.
_SAFETY = 1.5
# The ratio between successive corrections at order ¼, half the slowest order that any scheme or payoff here should
# have.
_SLOWEST_RATIO = 2**0.25
# The noise of the extrapolation's last move is taken out of that move's size, and counted with the rest of the noise
# instead. Its weight there is the move's weight in the likeliest error, up to this share. The interval then holds as
# often as it claims even where the noise hides the move.
_MOST_COUNTED_NOISE = 0.5
# Among hundreds of figures, some would show a bias by chance. So their half-widths are this many standard errors.
_ERRORS_AMONG_MANY = 3.0
# A correction that only measures a bias gets this share of the base's work. A quasi-random base has far less noise
# than plain paths, and its corrections gain less, so they need more to keep up.
_MEASURING_SHARE, _QUASI_RANDOM_MEASURING_SHARE = 1 / 48, 1 / 8
# Such a correction gets less work if its half-width is then below this share of the base's standard error, which widens
# the interval by a few percent at most. A quasi-random base's error is expected to fall with this power of its paths.
_SLIGHT_NOISE, _QUASI_RANDOM_RATE = 0.25, 0.6


class Doubts(NamedTuple):
    """The step bias that may be left in each of some figures."""

    bounds: Vector
    proven: Vector
    """What the bias is at least, once the noise of its estimate is taken off."""
    safety: Vector
    """How many times the extrapolation's last move is in the bound."""


@dataclass(frozen=True)
class Extrapolation:
    value: SampleMean
    bias: SampleMean
    """The likeliest bias: the value less its limit for steps of no length."""
    error: SampleMean
    """The bias with its margin of safety, and still with its sign."""
    bias_bound: float
    proven_bias: float
    noises: dict[Simulation, float]
    """What each level adds to the half-width, through the value and through the bias."""
    added: float = 0.0
    """What the corrections have added to the value on the base grid."""

    @property
    def whole_bias(self) -> float:
        """A bound on the base grid's bias: what the corrections have added, and what they leave in doubt."""
        return abs(self.added) + self.bias_bound

    @property
    def half_width(self) -> float:
        return self.bias_bound + math.hypot(*self.noises.values())

    def as_biased_as(self, other: "Extrapolation", factor: float) -> "Extrapolation":
        """This extrapolation, with a bias of at least `factor` times the other's."""
        bound, proven = factor * other.bias_bound, factor * other.proven_bias
        return replace(self, bias_bound=max(self.bias_bound, bound), proven_bias=max(self.proven_bias, proven))


class Levels:
    """A simulation on the base grid, and the corrections from other grids. Without a bias there are no corrections.

    Correction k is the change from the base grid × 2^(k - 1) to the base grid × 2^k. Those with k up to 0 lie below the
    base, and only help to measure the bias. So do all corrections if the caller fixed the base grid.
    """

    def __init__(
        self,
        base: Simulation,
        order: float | None,
        correction: Callable[[int], Simulation | None],
        indices: range,
        extrapolates: bool = True,
        trusted_from: float = 0,
        borrows_bias: bool = False,
    ) -> None:
        """`correction` makes correction k, or gives None for a grid that is too fine.

        The `order` of the bias is believed once there are `trusted_from` corrections. Slopes whose corrections would be
        all noise have none, and such a run `borrows_bias` from its price.
        """
        self.order, self._trusted_from, self.borrows_bias = order, trusted_from, borrows_bias
        self.base, self.extrapolates, self._ratio, self._correction = base, extrapolates, 2 ** (order or 1), correction
        self.corrections = {k: simulation for k in indices if (simulation := correction(k))}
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
        """Go on with some columns alone. The arguments give each level's columns, and the integrand that has them."""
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
        """The samples for each simulation that only measures the bias of a base grid that the caller fixed."""
        share = _QUASI_RANDOM_MEASURING_SHARE if self.base.source.is_quasi_random else _MEASURING_SHARE
        budget = share * base_samples * self.base.sample_cost
        return {
            level: level.source.samples_for(int(budget / level.integrand.path_nanoseconds) // REPLICATES * REPLICATES)
            for level in measuring
        }

    def sizes_for(self, paths: int) -> tuple[dict[Simulation, int], dict[Simulation, int]]:
        """The samples that the corrections take, and those that the base takes, in a run of so many paths."""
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
        """The weight of each simulation in the Richardson extrapolation from the first so many `levels`."""
        weights = np.array([1.0, *(float(k > 0) for k in self.corrections)])
        weights[levels:] = 0.0
        weights[levels - 1] += 1 / (self._ratio - 1) if levels > 1 else 0.0
        return weights

    @property
    def weights(self) -> Vector:
        """The weight of each simulation in the value."""
        count = len(self.simulations)
        return self._limit_weights(count) if self.extrapolates else np.eye(count)[0]

    @property
    def beyond_finest(self) -> float:
        """What the extrapolation adds to the price on the finest grid."""
        is_extrapolated = self.extrapolates and self.corrections
        return self.simulations[-1].read().mean / (self._ratio - 1) if is_extrapolated else 0.0

    def _last_move(self, levels: int) -> Vector:
        """The simulations' weights in how far the extrapolation moved when the last of these `levels` was added.

        With only one correction, all that the extrapolation adds to the base counts as the move.
        """
        move = np.zeros(len(self.simulations))
        move[levels - 1] = self._ratio / (self._ratio - 1)
        move[levels - 2] -= 1 / (self._ratio - 1) if levels > 2 else 0.0
        return move

    @property
    def _likely_share(self) -> float:
        """The error that is likely left in the extrapolation, as a share of its last move."""
        return 1 / (self._ratio**2 - 1)

    @property
    def noise_weights(self) -> Vector:
        """By how much each simulation's noise counts, through the value and through its bias."""
        count = len(self.simulations)
        counted = min(self._likely_share, _MOST_COUNTED_NOISE) * self._last_move(count) if self.corrections else 0.0
        return np.asarray(abs(self._limit_weights(count) + counted))

    def _doubts(self, means: Matrix, errors: Matrix, half_widths: Matrix) -> Doubts:
        """The step bias that may be left, from arrays [simulation, figure]. There must be at least one correction."""

        def sizes(weights: Vector) -> Matrix:
            """Three sizes of a weighted sum: the likeliest, one proven beyond doubt, and one its interval proves."""
            total, width = abs(weights @ means), np.sqrt(weights**2 @ half_widths**2)
            likely = np.sqrt(np.maximum(total**2 - weights**2 @ errors**2, 0.0))
            return np.maximum([likely, total - PROOF * width, total - width], 0.0)

        count, last = len(means), np.eye(len(means))[-1]
        safety = np.full(means.shape[1], max(_SAFETY * self._likely_share, 1.0))
        if count > 2:
            # Corrections that are seen to shrink by a smaller ratio ρ leave an error of the move over ρ - 1.
            ratios = np.maximum(abs(means[-2]) / ((proven := sizes(last)[2]) + 1e-300), _SLOWEST_RATIO)
            safety = np.where(proven > 0, np.maximum(safety, 1 / (ratios - 1)), safety)
        left_out, doubt = sizes(self._limit_weights(count) - self.weights), safety * sizes(self._last_move(count))
        if len(self.corrections) < self._trusted_from:
            # Corrections may halve by chance and then stall. So all that is extrapolated is in doubt, which is enough
            # if what is left shrinks by at least 1.5 a level (Giles's own test, 2015, but after extrapolating).
            extrapolated = sizes(last / (self._ratio - 1))
            doubt = np.where(extrapolated[0] > doubt[0], extrapolated, doubt)
        if count > 3:
            # The last move may be small only because it is passing through 0. Then the move before foretells its size,
            # if less surely, and so is taken to shrink at a faster order.
            doubt = np.maximum(doubt, safety * sizes(self._last_move(count - 1))[2] / self._ratio**3)
        return Doubts(left_out[0] + doubt[0], left_out[1] + doubt[1], safety)

    def doubts_of(self, terms: Sequence[Estimate]) -> Doubts:
        """The step bias that may be left in many figures, from each simulation's estimate of them."""
        means, errors = np.array([term.means for term in terms]), np.array([term.errors for term in terms])
        return (
            self._doubts(means, errors, _ERRORS_AMONG_MANY * errors)
            if self.corrections
            else Doubts(*0 * means[[0, 0, 0]])
        )

    def price_of(self, extrapolation: Extrapolation) -> SampleMean:
        """The price, with the step bias in its standard error unless the caller has asked for the price of one grid."""
        bias = extrapolation.bias_bound if self.extrapolates else 0.0
        return replace(extrapolation.value, standard_error=total_error(extrapolation.value.standard_error, bias))

    def read(self, base: SampleMean, extra_column: int | None = None) -> Extrapolation:
        """The extrapolation of the price, or of one of the extra columns, such as a Greek's.

        `base` is that column's mean on the base grid, with whatever else the caller allows for.
        """
        if not self.corrections:
            return Extrapolation(base, SampleMean(0.0), SampleMean(0.0), 0.0, 0.0, {self.base: base.half_width})
        terms, unseen = [base], 0.0
        for below, level in pairwise(self.simulations):
            # A correction may not yet have met a path on which its two grids differ much, and then allows for three.
            # Their size is that of the paths which carry the variance a level below, √(variance × kurtosis).
            if terms[-1].variance:
                unseen = math.sqrt(terms[-1].variance * below.samples / terms[-1].effective_size)
            terms.append(level.read(0, unseen) if extra_column is None else level.read_extra(extra_column, unseen))

        def total(weights: Vector) -> SampleMean:
            return reduce(add, (term * weight for term, weight in zip(terms, weights.tolist(), strict=True)))

        columns = np.array([(term.mean, term.standard_error, term.half_width) for term in terms]).T
        bound, proven, safety = (float(figures[0]) for figures in self._doubts(*columns[:, :, None]))
        # The value's weights differ from those of the limit only if the caller has fixed the grid.
        left_out, move = self.weights - self._limit_weights(len(terms)), self._last_move(len(terms))
        return Extrapolation(
            value=total(self.weights),
            bias=total(left_out - self._likely_share * move),
            error=total(left_out - safety * move),
            bias_bound=bound,
            proven_bias=proven,
            noises=dict(zip(self.simulations, (self.noise_weights * columns[2]).tolist(), strict=True)),
            added=float(self.weights @ columns[0]) - base.mean,
        )
