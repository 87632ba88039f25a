"""A slope with the parts of its error, and when smaller bumps would leave less of it."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pricing.arrays import Vector
from pricing.errors import Notice
from pricing.estimation.estimate import Estimate
from pricing.estimation.interval import ERRORS_IN_A_BOUND, PROOF, SampleMean, noise_of
from pricing.result import Greek
from pricing.risk.stencils import Component, Stencils
from pricing.sampling.nets import REPLICATES

DEFAULT_TOLERANCE = 0.01
# What is measured is the truncation error of a difference of lower order than the one reported. On a smooth price the
# reported difference has a third of that or less, but next to a kink twice as much. So the measured error counts in
# full once it is this many times the noise, and until then by no less than a third. A miss is then within about three
# errors either way. Only the proven part counts, since a check may be noisier than the figure itself.
_DOMINANT_TRUNCATION, _LEAST_TRUNCATION_SHARE = 4.0, 1 / 3
# A Greek that a typical move turns into less than this share of the price is held to the tolerance of one that
# large. By default its error then costs a hedge 0.1% of the price, which is the price's own tolerance.
_NEGLIGIBLE = 0.1
# A one-sided slope over a millionth of the scale is off by about this share.
_LEAST_ERROR = 2e-6
# The relative rounding error of each revaluation: a few units in the last place, since spots pass through their logs.
_ROUNDING = 1e-15
# Each narrowing halves the bumps, which cuts a smooth truncation fourfold and raises the noise at most threefold. A
# price that still has a kink after the last narrowing has one for every practical purpose.
_NARROWING, _MOST_NOISE_GROWTH, _MOST_NARROWING = 2.0, 3.0, 256.0
# Across a discontinuity, halving a bump multiplies the noise of a slope and of a gamma by these factors.
_SLOPE_NOISE_GROWTH, _CURVATURE_NOISE_GROWTH = 2**0.5, 2**1.5
# A new start throws paths away, and must cut the error by this factor to be worth that.
_WORTH_A_NEW_START = 1.25
# Bumps are not narrowed once their truncation error is below this share of the tolerance.
_SLIGHT_TRUNCATION = 0.1


_NONE = SampleMean(0.0)


def _truncation_error(truncation: float, noise: float) -> float:
    return truncation * max(truncation / max(_DOMINANT_TRUNCATION * noise, truncation, 1e-300), _LEAST_TRUNCATION_SHARE)


@dataclass(frozen=True)
class Measured:
    """The estimate of one component of a Greek, or of a sensitivity, with the parts of its error."""

    part: Component
    value: float
    noise: float
    """The sampling noise, as a standard error."""
    price: float
    truncation: SampleMean = _NONE
    other_error: float = 0.0
    is_undefined: bool = False
    """Whether the price is known to have a kink here."""
    deviations: Vector | None = None
    """Each replicate's mean less the value."""
    proven_step_bias: float = 0.0

    @property
    def size(self) -> float:
        """The size that the figure's tolerance is a share of."""
        return max(abs(self.value), _NEGLIGIBLE * self.price * self.part.per_price)

    @property
    def error(self) -> float:
        least = _LEAST_ERROR * max(abs(self.value), self.price * self.part.per_price) if self.value else 0.0
        rounding = _ROUNDING * self.price * sum(map(abs, self.part.weights.values()))
        return math.hypot(
            self.noise, _truncation_error(self.truncation.proven_size, self.noise), self.other_error, least, rounding
        )

    def addend(self, is_undefined: bool) -> Estimate:
        """The figure as an `Estimate`, which can be added to others.

        Its noise goes by replicate, which runs with the same seed have in common. The rest of its error becomes a
        bound.
        """
        deviations = np.zeros(REPLICATES) if self.deviations is None or is_undefined else self.deviations
        replicate_noise, error = noise_of(deviations), max(self.error, self.size) if is_undefined else self.error
        shared = self.noise if replicate_noise else 0.0
        unshared = math.sqrt(max(error**2 - shared**2, 0.0) + max(shared - replicate_noise, 0.0) ** 2)
        return Estimate.of_one(
            self.value,
            deviations * (shared / replicate_noise if replicate_noise else 0.0),
            ERRORS_IN_A_BOUND * unshared,
        )

    def is_truncated(self) -> bool:
        return self.truncation.proven_size > DEFAULT_TOLERANCE * self.size

    def wants_smaller_bumps(self, tolerance: float, noise_left: float = 1.0) -> bool:
        """Whether to start again with half the bump, if the run will end with the share `noise_left` of its noise."""
        final_noise, allowed, is_gamma = self.noise * noise_left, tolerance * self.size, len(self.part.index) == 2
        growth = _CURVATURE_NOISE_GROWTH if is_gamma else _SLOPE_NOISE_GROWTH
        truncation = max(abs(self.truncation.mean) - PROOF * self.truncation.half_width, 0.0)
        # If the truncation dwarfs even the noise so far, half the bump is better however much noisier it is.
        if truncation > _MOST_NOISE_GROWTH * self.noise:
            return truncation > _SLIGHT_TRUNCATION * allowed
        error_now, error_if_halved = (
            math.hypot(noise, _truncation_error(bias, noise))
            for bias, noise in ((truncation, final_noise), (truncation / _NARROWING**2, growth * final_noise))
        )
        # Once the noise meets the tolerance the run adds no more paths, so only a smaller bump can still help.
        return truncation > allowed and (_WORTH_A_NEW_START * error_if_halved < error_now or self.noise <= allowed)


def largest(truncations: Iterable[SampleMean]) -> SampleMean:
    return max(
        truncations, key=lambda truncation: (truncation.proven_size, abs(truncation.mean)), default=SampleMean(0.0)
    )


def narrowed(
    stencils: Stencils, figures: Sequence[Measured], tolerance: float, noise_left: float = 1.0
) -> Stencils | None:
    """The stencils with smaller bumps for the Greeks that want them; None if no Greek can have them."""
    names = (figure.part.name for figure in figures if figure.wants_smaller_bumps(tolerance, noise_left))
    factors = {name: stencils.narrowing.get(name, 1.0) for name in names}
    smaller = {
        name: _NARROWING * factor
        for name, factor in factors.items()
        if factor < _MOST_NARROWING * stencils.axes.widening
    }
    return replace(stencils, narrowing={**stencils.narrowing, **smaller}) if smaller else None


def without_noise(stencils: Stencils, values: np.ndarray, price: float) -> list[Measured]:
    """The figures from the stencils' columns [column, k], which were computed in k ways, the best first.

    The spread between the ways takes the place of the noise.
    """
    truncations = [largest(SampleMean(values[k, 0]) for k in columns) for columns in stencils.truncation_columns]
    return [
        Measured(part, values[k, 0], float(np.ptp(values[k])), abs(price), truncations[k])
        for k, part in enumerate(stencils.parts)
    ]


def report(
    figures: Sequence[Measured], names: Sequence[str], assets: int, kinked: bool = False, on_a_kink: bool = False
) -> tuple[dict[str, Greek], list[Notice]]:
    """The Greeks as a result lists them, and a notice of any that do not exist at today's market.

    `kinked` says that bumps could be narrowed freely, so that a truncation that is left is a kink or a discontinuity.
    `on_a_kink` says that the spots are known to lie on one.
    """
    undefined = {figure.part.name for figure in figures if kinked and figure.is_truncated()} | (
        {"delta"} if on_a_kink else set()
    )
    undefined |= {"gamma", "theta"} if "delta" in undefined else set()
    greeks = {}
    for name in names:
        components = [figure for figure in figures if figure.part.name == name]
        shape = tuple(assets for _ in components[0].part.index)
        values = np.zeros((2, *shape))
        addends = {figure.part.index: figure.addend(name in undefined) for figure in components}
        for figure in components:
            error = max(figure.error, figure.size) if name in undefined else figure.error
            for index in (figure.part.index, figure.part.index[::-1]):
                values[(0, *index)], values[(1, *index)] = figure.value + 0.0, error
        estimate, errors = (values.ravel() if assets == 1 else values).tolist()
        greeks[name] = Greek(
            estimate=estimate, standard_error=errors, method=components[0].part.method, addends=addends
        )
    message = "The price has a kink or a jump at today's market, so this does not exist: {}. Do not hedge by it."
    listed = ", ".join(name for name in names if name in undefined)
    return greeks, [Notice("greek_undefined", message.format(listed))] if listed else []
