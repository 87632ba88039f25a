"""The one rule by which every run grows, refines and stops.

A method states its figures as targets, and the rule does the rest. It follows Giles's (2015, section 3.1) driver:
refine while the bias is too large, and else put paths where they cut most variance for their cost.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from pricing.estimation.run import Run
from pricing.estimation.simulation import Simulation, grow, power_of_two, work_of
from pricing.sampling.nets import REPLICATES

StoppedBy = Literal["tolerance", "paths", "max_seconds", "exact", "limit"]

# Cost grows as 1 / (bias × noise²), and is within a tenth of its least with a third to a half spent on bias.
BIAS_SHARE = 0.45
# A bias that leaves the noise less than a tenth of the tolerance would take a hundred times the paths.
_HOPELESS_SHARE = 0.9
# Beside a bias that must stay, noise below this share of it is not worth more paths.
_NOISE_BESIDE_BIAS = 0.25
# A sample this large with no variation has shown what it can: the rule of three is then 2e-7 of a payment.
_MOST_SAMPLES_WITHOUT_VARIATION = 1 << 24
# A simulation grows by at most this factor in one round. Beside a bias the factor is smaller, so that the bias is
# looked at more often: paths go further once the levels are settled.
_MOST_GROWTH, _MOST_GROWTH_BESIDE_BIAS = 16, 4
# A round aims to leave at most the first share of the noise. It also aims at only the second share of the noise that is
# allowed, so that a run seldom ends in many tiny rounds.
_LEAST_CUT, _MARGIN = 0.9, 0.975
# After this much work a round's own cost is slight, and to overshoot is dear. So rounds are then smaller.
_LONG_NANOSECONDS, _MOST_GROWTH_WHEN_LONG = 3e8, 2


@dataclass(frozen=True)
class Target:
    """A figure whose half-width, bias plus noise, is to come down to its tolerance."""

    tolerance: float
    noises: Mapping[Simulation, float]
    """The half-widths that independent simulations add."""
    bias: float = 0.0
    proven_bias: float = 0.0
    """What the bias is at least, once the noise of its estimate is taken off."""
    refine: Callable[[], None] | None = None
    """A function that makes the bias smaller, if there is a way to."""
    has_variation: bool = True
    priority: float = 1.0
    """The target's share of the time, beside other targets, if there is not enough for all."""

    @classmethod
    def of_action(cls, refine: Callable[[], None]) -> "Target":
        """A target that only this refinement can meet."""
        return cls(0.0, {}, math.inf, math.inf, refine)

    @property
    def noise(self) -> float:
        return math.hypot(*self.noises.values())

    @property
    def nanoseconds(self) -> float:
        """The work spent on this target so far, by the cost model."""
        return work_of(self.noises)

    @property
    def shortfall(self) -> float:
        """The half-width as a multiple of the tolerance."""
        return (self.bias + self.noise) / max(self.tolerance, 1e-300)

    @property
    def needs_refining(self) -> bool:
        return self.refine is not None and self.proven_bias > BIAS_SHARE * self.tolerance

    @property
    def is_hopeless(self) -> bool:
        return self.refine is None and self.proven_bias > _HOPELESS_SHARE * self.tolerance

    @property
    def noise_goal(self) -> float:
        if self.is_hopeless:
            return max(self.tolerance, _NOISE_BESIDE_BIAS * self.bias)
        # A bias that is mostly its own noise will fall with the rest.
        return self.tolerance - min(self.bias, max(self.proven_bias, BIAS_SHARE * self.tolerance))

    @property
    def can_improve(self) -> bool:
        if self.needs_refining:
            return True
        if not self.noise or (self.is_hopeless and self.noise <= self.noise_goal):
            return False
        return self.has_variation or max(s.samples for s in self.noises) < _MOST_SAMPLES_WITHOUT_VARIATION


def _next_sizes(target: Target, most_nanoseconds: float = math.inf) -> dict[Simulation, int]:
    """The sizes of the target's simulations after the next round.

    Each step grows the simulation that cuts most variance for its cost, until the noise should meet its goal.
    """
    variances = {simulation: noise**2 for simulation, noise in target.noises.items() if noise}
    sizes = {simulation: simulation.samples for simulation in variances}
    steps = {simulation: simulation.growth() for simulation in variances}
    most_growth: float
    most_growth, cut = _MOST_GROWTH_BESIDE_BIAS if target.bias else _MOST_GROWTH, _LEAST_CUT
    if target.nanoseconds > _LONG_NANOSECONDS:
        # A target that is k times too wide needs about k² times the paths, so k times cannot overshoot.
        most_growth, cut = min(max(_MOST_GROWTH_WHEN_LONG, target.shortfall), _MOST_GROWTH_BESIDE_BIAS), _MARGIN
    most_growth = min(most_growth, most_nanoseconds / (target.nanoseconds + 1e-300))
    goal = min(_MARGIN * target.noise_goal, cut * target.noise)
    while sum(variances.values()) > goal**2:
        best = max(variances, key=lambda s: variances[s] / (sizes[s] * s.sample_cost))
        if sizes[best] >= most_growth * best.samples:
            break
        sizes[best], variance_left = next(steps[best])
        variances[best] *= variance_left
    return sizes


def _would_repeat(sizes: Mapping[Simulation, int], more: Mapping[Simulation, int]) -> bool:
    """Whether some samples that one of the `sizes` passes on would be simulated again for `more`."""
    return any(s.shares_with in more and s.shares_with and size > s.shares_with.samples for s, size in sizes.items())


def _next_round(first: Target, others: Sequence[Target]) -> dict[Simulation, int]:
    """The sizes for a round in which the `first` target grows, and beside it the targets on other simulations.

    Each target gets the same work for its priority. A round's simulations advance in step, so all have had their share
    whenever time runs out.
    """
    if not (rivals := [other for other in others if other.noises.keys() != first.noises.keys()]):
        return _next_sizes(first)
    most_nanoseconds = max(_MOST_GROWTH_WHEN_LONG * first.nanoseconds, _LONG_NANOSECONDS)
    sizes, served = _next_sizes(first, most_nanoseconds), set(first.noises)
    for rival in rivals:
        if served.isdisjoint(rival.noises) and not rival.needs_refining:
            served.update(rival.noises)
            rival_sizes = _next_sizes(rival, most_nanoseconds * rival.priority / first.priority)
            if not (_would_repeat(sizes, rival_sizes) or _would_repeat(rival_sizes, sizes)):
                sizes |= rival_sizes
    return sizes


def sizes_within(variances: Mapping[Simulation, float], nanoseconds: float) -> dict[Simulation, int]:
    """The sizes that cut most variance for this much work. They grow in steps of a quarter of a power of two."""
    left, sizes = {s: variance for s, variance in variances.items() if variance}, {s: s.samples for s in variances}
    while left:
        best = max(left, key=lambda s: left[s] / (sizes[s] * s.sample_cost))
        step = max(power_of_two(sizes[best], 1, sizes[best]) // 4, REPLICATES)
        if step * best.sample_cost > nanoseconds:
            del left[best]
            continue
        left[best] *= sizes[best] / (sizes[best] + step)
        sizes[best], nanoseconds = sizes[best] + step, nanoseconds - step * best.sample_cost
    return sizes


def converge(read: Callable[[], Sequence[Target]], run: Run, watch: Callable[[], None] | None = None) -> StoppedBy:
    """Work on what `read` gives until all of it is met. `watch` is called as paths come in."""
    while True:
        unmet = [target for target in read() if target.shortfall > 1]
        if not unmet:
            return "tolerance"
        if not (workable := [target for target in unmet if target.can_improve]):
            return "limit"
        if run.expired:
            return "max_seconds"
        target, *others = sorted(workable, key=lambda candidate: candidate.nanoseconds / candidate.priority)
        if target.refine and target.needs_refining:
            target.refine()
        else:
            grow(_next_round(target, others), run, watch)


def fill(
    quotas: Mapping[Simulation, int], run: Run, read: Callable[[], object], watch: Callable[[], None] | None = None
) -> StoppedBy:
    """Grow the simulations to their `quotas`, in rounds. `read` is called before the first round and after each."""
    read()
    while short := {s: min(_MOST_GROWTH_BESIDE_BIAS * s.samples, n) for s, n in quotas.items() if s.samples < n}:
        if run.expired:
            return "max_seconds"
        grow(short, run, watch)
        read()
    return "paths"
