"""A Greek's error, and what to do about it: noise takes paths, step bias levels, and truncation smaller bumps."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pricing.arrays import Vector
from pricing.errors import Notice
from pricing.estimation.interval import SampleMean, noise_of, student, unseen_part
from pricing.estimation.levels import Extrapolation, Levels
from pricing.estimation.rule import Target
from pricing.estimation.run import Run
from pricing.estimation.simulation import Simulation, start
from pricing.request import GreekName, Method
from pricing.result import Greek
from pricing.risk.greeks import widened
from pricing.risk.stencils import Component, Stencils
from pricing.sampling.nets import REPLICATES
from pricing.valuation.problem import Problem

DEFAULT_TOLERANCE = 0.01
# What is measured is the truncation of a difference of lower order than the one reported. On a smooth price a third of
# it or less is left, but next to a kink twice as much. So it counts in full once it is this many times the noise, and
# until then by no less than a third. A miss is then within three errors either way.
_DOMINANT_TRUNCATION, _LEAST_TRUNCATION_SHARE = 4.0, 1 / 3
# A group of Greeks can expect the work of one core for this share of `max_seconds`.
_SHARE_OF_TIME = 0.5
# A new start must have time for this many times the work that it throws away.
_CATCHING_UP = 4
# A Greek that a typical move turns into less than this share of the price is held to the tolerance of one that
# large. By default its error then costs a hedge 0.1% of the price, which is the price's own tolerance.
_NEGLIGIBLE = 0.1
# A one-sided slope over a millionth of the scale is off by about this share.
_LEAST_ERROR = 2e-6
# Of each revaluation: a few units in the last place, since spots pass through their logs.
_ROUNDING = 1e-15
# Bumps are halved at a time, which cuts a smooth truncation fourfold and raises the noise at most threefold. A price
# that still has a kink after the last time has one for every practical purpose.
_NARROWING, _NOISE_GROWTH, _MOST_NARROWING = 2.0, 3.0, 256.0
# Across a jump, halving a bump multiplies the noise of a slope and of a gamma by these.
_SLOPE_NOISE_GROWTH, _CURVATURE_NOISE_GROWTH = 2**0.5, 2**1.5
# A new start throws paths away, and must cut the error by this factor to be worth that.
_WORTH_A_NEW_START = 1.25
# Bumps are not narrowed once their truncation error is below this share of the tolerance.
_SLIGHT_TRUNCATION = 0.1


def _truncation_error(truncation: float, noise: float) -> float:
    return truncation * min(max(truncation / (_DOMINANT_TRUNCATION * noise + 1e-300), _LEAST_TRUNCATION_SHARE), 1.0)


@dataclass(frozen=True)
class Measured:
    part: Component
    value: float
    noise: float
    """As a standard error."""
    price: float
    truncation: SampleMean
    other_error: float = 0.0
    is_undefined: bool = False
    """Whether the price is known to have a kink here."""
    deviations: Vector | None = None
    """Of the replicates from the value."""

    @property
    def size(self) -> float:
        """What its tolerance is a share of."""
        return max(abs(self.value), _NEGLIGIBLE * self.price * self.part.per_price)

    @property
    def error(self) -> float:
        least = _LEAST_ERROR * max(abs(self.value), self.price * self.part.per_price) if self.value else 0.0
        rounding = _ROUNDING * self.price * sum(map(abs, self.part.weights.values()))
        return math.hypot(
            self.noise, _truncation_error(self.truncation.likely_size, self.noise), self.other_error, least, rounding
        )

    def error_parts(self, is_undefined: bool) -> Vector:
        """The error that is its alone; then its noise by replicate, which runs with the same seed have in common."""
        deviations = np.zeros(REPLICATES) if self.deviations is None or is_undefined else self.deviations
        seen, error = noise_of(deviations), max(self.error, self.size) if is_undefined else self.error
        shared = self.noise if seen else 0.0
        own = math.sqrt(max(error**2 - shared**2, 0.0) + max(shared - seen, 0.0) ** 2)
        return np.append(own, deviations * (shared / seen if seen else 0.0))

    def is_truncated(self, tolerance: float = DEFAULT_TOLERANCE) -> bool:
        return self.truncation.proven_size > tolerance * self.size

    def wants_smaller_bumps(self, tolerance: float, noise_left: float = 1.0) -> bool:
        """Whether they would leave less error in all, if the run ends with the share `noise_left` of its noise."""
        noise, allowed = self.noise * noise_left, tolerance * self.size
        growth = _CURVATURE_NOISE_GROWTH if len(self.part.index) == 2 else _SLOPE_NOISE_GROWTH
        if self.truncation.proven_size > _NOISE_GROWTH * self.noise:
            return self.is_truncated(_SLIGHT_TRUNCATION * tolerance)
        truncation = self.truncation.proven_size
        now, then = (
            math.hypot(n, _truncation_error(t, n))
            for t, n in ((truncation, noise), (truncation / _NARROWING**2, growth * noise))
        )
        is_better = _WORTH_A_NEW_START * then < now
        return self.is_truncated(tolerance) and (is_better or self.noise <= allowed)


def _whole_step_bias(price: Extrapolation) -> float:
    """Of a price on its base grid: what its corrections have added, and what they leave in doubt."""
    base, *_ = price.noises
    return abs(price.value.mean - base.read().mean) + price.bias_bound


def _largest(truncations: Iterable[SampleMean]) -> SampleMean:
    return max(truncations, key=lambda own: (own.proven_size, abs(own.mean)), default=SampleMean(0.0))


def narrowed(
    stencils: Stencils, found: Sequence[Measured], tolerance: float, noise_left: float = 1.0
) -> Stencils | None:
    """With smaller bumps for the Greeks that want them; None if none can have them."""
    wanting = (figure.part.name for figure in found if figure.wants_smaller_bumps(tolerance, noise_left))
    factors = {name: stencils.narrowing.get(name, 1.0) for name in wanting}
    smaller = {
        name: _NARROWING * factor
        for name, factor in factors.items()
        if factor < _MOST_NARROWING * stencils.axes.widening
    }
    return replace(stencils, narrowing={**stencils.narrowing, **smaller}) if smaller else None


def without_noise(stencils: Stencils, values: np.ndarray, price: float) -> list[Measured]:
    """From the stencils' columns [column, k], computed in k ways, the best first."""
    truncations = [_largest(SampleMean(values[k, 0]) for k in columns) for columns in stencils.truncation_columns]
    return [
        Measured(part, values[k, 0], float(np.ptp(values[k])), abs(price), truncations[k])
        for k, part in enumerate(stencils.parts)
    ]


def report(
    found: Sequence[Measured], names: Sequence[GreekName], assets: int, kinked: bool = False, on_a_kink: bool = False
) -> tuple[dict[str, Greek], list[Notice]]:
    """`kinked` says that bumps could be narrowed freely, so that a truncation that is left is a kink or a jump.

    `on_a_kink` says that the spots are known to lie on one.
    """
    undefined = {s.part.name for s in found if kinked and s.is_truncated()} | ({"delta"} if on_a_kink else set())
    undefined |= {"gamma", "theta"} if "delta" in undefined else set()
    greeks = {}
    for name in names:
        own = [s for s in found if s.part.name == name]
        shape = tuple(assets for _ in own[0].part.index)
        values, parts = np.zeros((2, *shape)), np.zeros((*shape, 1 + REPLICATES))
        for s in own:
            error = max(s.error, s.size) if name in undefined else s.error
            for index in (s.part.index, s.part.index[::-1]):
                values[(0, *index)], values[(1, *index)] = s.value + 0.0, error
                parts[index] = s.error_parts(name in undefined)
        estimate, errors = (values.ravel() if assets == 1 else values).tolist()
        greeks[str(name)] = Greek(
            estimate=estimate, standard_error=errors, method=own[0].part.method, error_parts=parts
        )
    message = "The price has a kink or a jump at today's market, so this does not exist: {}. Do not hedge by it."
    listed = ", ".join(name for name in names if name in undefined)
    return greeks, [Notice("greek_undefined", message.format(listed))] if listed else []


class GreekGroup(ABC):
    """Greeks that come from the same simulations. `size` is that of the price, kept off 0."""

    _tolerance: float

    @property
    @abstractmethod
    def simulations(self) -> list[Simulation]: ...

    @abstractmethod
    def sizes_for(self, paths: int) -> tuple[dict[Simulation, int], dict[Simulation, int]]:
        """In a run of so many paths: of what only measures a bias, and of the base."""

    @abstractmethod
    def measured(self, price: SampleMean, size: float) -> list[Measured]: ...

    @abstractmethod
    def bump_targets(self, found: Sequence[Measured]) -> list[Target]:
        """Those that start again with less truncation or smoothing."""

    @abstractmethod
    def targets(self, price: SampleMean, size: float) -> list[Target]: ...

    def shortfall(self, price: SampleMean, size: float) -> float:
        """How many times too large the worst noise still is."""
        return max(s.noise / (self._tolerance * s.size + 1e-300) for s in self.measured(price, size))


class SimulatedGreeks(GreekGroup):
    """Greeks that share their revaluations, on levels of their own with the price's random numbers."""

    def __init__(
        self, problem: Problem, stencils: Stencils, levels_for: Callable[[Stencils], Levels], method: Method, run: Run
    ) -> None:
        self._problem, self._levels_for, self._run = problem, levels_for, run
        self._method = method
        self.stencils = widened(stencils, self._paths_in_reach(levels_for(stencils).base)).with_fits(problem, run)
        self.levels = levels_for(self.stencils)
        self._tolerance, self._errors = method.greeks_tolerance or DEFAULT_TOLERANCE, student(method.confidence)

    def _paths_in_reach(self, base: Simulation) -> float:
        """By the cost model, so that the bumps do not depend on the machine's load."""
        return self._method.paths or _SHARE_OF_TIME * 1e9 * self._method.max_seconds / base.integrand.path_nanoseconds

    @property
    def simulations(self) -> list[Simulation]:
        return self.levels.simulations

    def sizes_for(self, paths: int) -> tuple[dict[Simulation, int], dict[Simulation, int]]:
        return self.levels.sizes_for(paths)

    def _read(self, price: SampleMean, size: float) -> Iterator[tuple[Measured, Extrapolation]]:
        base, axes, truncations = self.levels.base, self.stencils.axes, self.stencils.truncation_columns
        # Few inner paths blur the payoff's kink. A slope can then stall far from its limit, while the price moves on.
        unsettled = self.levels.read(base.read()) if self._problem.nested else None
        # The price may have gone on to far more paths, and have met rare events that these have not.
        lagging = max(base.integrand.rare_event_allowance(base.samples) - price.allowance, 0.0)
        for column, part in enumerate(self.stencils.parts):
            # A path that no bump has yet carried over a jump would bring the jump times a weight.
            weight = max(map(abs, part.weights.values()), default=0.0)
            unseen = max(size * part.per_price, axes.jump * weight) if price.standard_error else 0.0
            # Where the payoff has a kink, its slope has a jump.
            on_base = base.read_extra(column, unseen, jumps=True).widened(lagging * part.per_price)
            if part.name == "theta":  # it feels the spot's jumps only through those that fall within its step
                missed = sum(unseen_part(rate / weight, base.samples) * effect for rate, effect in axes.arrivals)
                on_base = on_base.widened(missed * weight)
            elif part.name in axes.inputs and (crossings := axes.inputs[part.name][1].crossings):
                # The drift that makes up for the jumps moves every path, and hides that none of them has crossed.
                missed = unseen_part(crossings / weight, base.samples) * base.tally.extent(0)
                on_base = on_base.widened(missed * weight)
            found = self.levels.read(on_base, column)
            if unsettled:
                found = found.as_biased_as(unsettled, max(abs(found.value.mean) / size, part.per_price))
            if lender := self.levels.borrows_from:
                found = replace(
                    found, bias_bound=_whole_step_bias(lender()) * max(abs(found.value.mean) / size, part.per_price)
                )
            noise, truncation = math.hypot(*found.noises.values()), _largest(map(base.read_extra, truncations[column]))
            # What the price has not seen, such as a rare jump, its slopes have not seen either.
            other = math.hypot(found.bias_bound, price.allowance * part.per_price / 2)
            own = Measured(part, found.value.mean, noise / self._errors, size, truncation, other)
            yield replace(own, deviations=found.value.deviations), found

    def measured(self, price: SampleMean, size: float) -> list[Measured]:
        return [own for own, _ in self._read(price, size)]

    def noises(self, price: SampleMean, size: float) -> dict[Simulation, Vector]:
        """What each level adds to the half-width of every part."""
        read = [found.noises for _, found in self._read(price, size)]
        return {level: np.array([noises[level] for noises in read]) for level in self.levels.simulations}

    def _narrow(self, stencils: Stencils) -> None:
        self.stencils = stencils.with_fits(self._problem, self._run)
        self.levels = self._levels_for(self.stencils)
        start(self.levels.simulations, self._run)

    def bump_targets(self, found: Sequence[Measured]) -> list[Target]:
        base, simulations = self.levels.base, self.levels.simulations
        paths_left = max(self._paths_in_reach(base) - base.paths, base.paths)
        finer = narrowed(self.stencils, found, self._tolerance, math.sqrt(base.paths / paths_left))
        seconds = sum(
            level.least_seconds + 1e-9 * _CATCHING_UP * level.samples * level.sample_cost for level in simulations
        )
        return [Target.of_action(lambda: self._narrow(finer))] if finer and self._run.has_time_for(seconds) else []

    def targets(self, price: SampleMean, size: float) -> list[Target]:
        read = list(self._read(price, size))
        targets = self.bump_targets([own for own, _ in read])
        for own, found in read:
            allowed = self._tolerance * own.size
            # If time is short, each figure has an equal share of it.
            varies = price.effective_size > 0
            targets.append(Target(allowed * self._errors, found.noises, has_variation=varies, priority=len(read)))
            if self.levels.can_refine:
                targets.append(
                    Target(allowed, {}, found.proven_bias, found.proven_bias, lambda: self.levels.refine(self._run))
                )
        return targets
