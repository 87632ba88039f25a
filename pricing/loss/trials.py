"""Drawing total losses."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.errors import refuse
from pricing.estimation.interval import SampleMean, sample_mean
from pricing.estimation.simulation import Integrand, Simulation, Source, power_of_two
from pricing.estimation.tally import Tally
from pricing.loss.law import Law
from pricing.loss.schema import LossRequest
from pricing.loss.window import Window
from pricing.sampling.vector_math import normal_cdf_array

MAX_CLAIMS = 100_000
_TOO_MANY = f"A trial may have {MAX_CLAIMS} claims on average, and 100 times that at most. Lower it."
# A mean number of claims that is known only from 64 draws may pass MAX_CLAIMS by this factor.
_LEEWAY = 1.1
_QUASI_RANDOM_CLAIMS = 8
_CLAIMS_AT_ONCE = 1 << 16


def _counts(request: LossRequest, uniforms: Iterator[Vector], trials: int) -> Vector:
    frequency = request.frequency
    counts = frequency.draw(uniforms) if isinstance(frequency, Law) else np.full(trials, frequency)
    if not counts.max() <= 100 * MAX_CLAIMS:
        raise refuse("/frequency", _TOO_MANY)
    return counts.astype(np.int64)


def _paid(request: LossRequest, uniforms: Iterator[Vector]) -> Vector:
    return np.clip(request.severity.draw(uniforms) - request.deductible, 0.0, request.limit)


def replay(request: LossRequest) -> float:
    """Return the total loss of the one trial that the request's `uniforms` give."""
    given = np.array(request.uniforms)
    for_count, per_claim = (
        request.frequency.uniforms if isinstance(request.frequency, Law) else 0,
        request.severity.uniforms,
    )
    claims = int(_counts(request, iter(given[:, None]), 1)[0]) if given.size >= for_count else 0
    if given.size != (needed := for_count + claims * per_claim):
        raise refuse(
            "/uniforms",
            f"This trial takes {needed}: {for_count} for the count and {per_claim} for each of {claims} claims.",
        )
    return float(_paid(request, iter(given[for_count:].reshape(claims, per_claim).T)).sum())


@dataclass(frozen=True)
class LossTally:
    tally: Tally
    """The tally whose columns are the loss, and then whether the loss is at most each `cdf` value."""
    windows: list[Window]

    @property
    def count(self) -> int:
        return self.tally.count

    def __add__(self, other: "LossTally") -> "LossTally":
        return LossTally(self.tally + other.tally, [a + b for a, b in zip(self.windows, other.windows, strict=True)])


@dataclass(frozen=True, eq=False)
class Trials(Integrand):
    """Total losses, of which the count and the first claims use the chosen sampling.

    Later claims use a pseudo-random stream, whose key is the last normal of the tile's first trial.
    """

    request: LossRequest
    limits: tuple[tuple[float, float], ...]

    @cached_property
    def _mean_claims(self) -> float:
        """The mean number of claims in 64 stratified draws. A request with too many claims is refused here."""
        shuffled = (np.random.default_rng(k).permutation(np.arange(0.5, 64) / 64) for k in itertools.count())
        frequency, drawn = self.request.frequency, float(_counts(self.request, shuffled, 64).mean())
        exact = frequency.plain_mean() if isinstance(frequency, Law) else frequency
        if (drawn / _LEEWAY if exact is None else round(exact, 6)) > MAX_CLAIMS:
            raise refuse("/frequency", _TOO_MANY)
        return drawn

    @property
    def _quasi_random_claims(self) -> int:
        return min(round(self._mean_claims + 0.4), _QUASI_RANDOM_CLAIMS)

    @property
    def dimension(self) -> int:
        frequency = self.request.frequency
        return (
            (frequency.uniforms if isinstance(frequency, Law) else 0)
            + self._quasi_random_claims * self.request.severity.uniforms
            + 1
        )

    @property
    def path_nanoseconds(self) -> float:
        slow = self.request.severity.type in ("gamma", "beta") or self.request.severity.uniforms > 1
        mixed_count = isinstance(self.request.frequency, Law) and self.request.frequency.uniforms > 1
        return (
            30
            + 3_000 * mixed_count
            + self._mean_claims * (900 if slow else 50)
            + 5 * len(self.limits + self.request.cdf)
        )

    @property
    def tile(self) -> int:
        return power_of_two(4e6 / self.path_nanoseconds, 64, 32_768)

    @property
    def most_block(self) -> int:
        """The most trials in a block, which keeps all its losses until its windows are cut."""
        return 1 << 18

    def evaluate(self, normals: Matrix) -> Matrix:
        request, uniforms = self.request, iter(np.clip(normal_cdf_array(normals[:-1]), 1e-300, 1 - 2.0**-53))
        counts, losses = _counts(request, uniforms, normals.shape[1]), np.zeros(normals.shape[1])
        for claim in range(self._quasi_random_claims):
            losses += np.where(counts > claim, _paid(request, uniforms), 0.0)
        ends = np.cumsum(np.maximum(counts - self._quasi_random_claims, 0))
        stream = np.random.Generator(np.random.Philox(key=int(normals[-1, :1].view(np.uint64)[0])))
        for first in range(0, ends[-1], _CLAIMS_AT_ONCE):
            owners = np.searchsorted(ends, np.arange(first, min(first + _CLAIMS_AT_ONCE, ends[-1])), side="right")
            fresh = np.maximum(stream.random((request.severity.uniforms, owners.size)), 2.0**-54)
            losses += np.bincount(owners, _paid(request, iter(fresh)), losses.size)
        return np.array([losses, *(losses <= value for value in request.cdf)])

    def __call__(self, part: range) -> LossTally:  # type: ignore[override]
        with np.errstate(all="ignore"):
            samples = np.hstack([self.samples(*tile) for tile in self.tiles(part)])
        if not samples[0].max() < 1e70:
            raise refuse("/severity", "The losses overflow. Set a `limit`, or use a lighter tail.")
        tally = Tally.empty(len(samples))
        tally.add(samples)
        return LossTally(tally, [Window.of(samples[0], *limits) for limits in self.limits])


class LossSimulation(Simulation):
    integrand: Trials
    tally: LossTally

    def __init__(self, source: Source, request: LossRequest) -> None:
        everything = ((-math.inf, math.inf),) * len(request.quantiles)
        super().__init__(Trials(source, request, everything), request.method.confidence)

    def read(
        self, column: int = 0, unseen: float = 0.0, jumps: bool = True, unhit_term_size: float = 0.0
    ) -> SampleMean:
        is_even = self.source.is_quasi_random
        return sample_mean(self.tally.tally, column, self._confidence, is_even, unseen, jumps, unhit_term_size)

    def narrow_windows(self) -> None:
        """Keep, and from now on collect, only the losses that a quantile's interval can still reach."""
        trials, windows = self.integrand, self.tally.windows
        needed = [window.limits(p) for window, p in zip(windows, trials.request.quantiles, strict=True)]
        limits = tuple(
            (max(new[0], old[0]), min(new[1], old[1])) for new, old in zip(needed, trials.limits, strict=True)
        )
        self.integrand = replace(trials, limits=limits)
        self.tally = replace(
            self.tally, windows=[window.narrowed(*ends) for window, ends in zip(windows, limits, strict=True)]
        )
