"""The bias of time steps, measured on coupled paths of a run of their own."""

from dataclasses import dataclass

from pricing.estimation.interval import SampleMean
from pricing.estimation.run import Run
from pricing.estimation.simulation import Simulation
from pricing.methods.integrands import Differences, Tuning
from pricing.risk.stencils import Stencils
from pricing.valuation.plan import Plan

_STREAM = 3
# Richardson's estimate is exact only in the limit; the interval allows for half as much again.
_SAFETY = 1.5
SETTLED = 0.5
"""A bias whose noise is within this share of the tolerance is known well enough to choose the grid."""


@dataclass(frozen=True)
class Bias:
    estimate: float = 0.0
    """The discretised price less the true one."""
    bound: float = 0.0
    noise: float = 0.0
    """The half-width of the interval around `bound`."""

    @classmethod
    def beyond(cls, last: SampleMean, before: SampleMean | None, order: float) -> "Bias":
        """Of a grid, from the last change in price as its steps were halved, and the change before that."""
        ratio = 2.0**order
        change = abs(last.mean)
        if before is not None:  # the last change may be small only because it is passing through 0
            change = max(change, (abs(before.mean) - before.half_width) / (2 * ratio))
        return cls(-last.mean / (ratio - 1), _SAFETY * change / (ratio - 1), _SAFETY * last.half_width / (ratio - 1))

    def exceeds(self, share: float, tolerance: float) -> bool:
        """Whether it does, noise aside. A run asks many times, so while the noise is large the proof must be clear."""
        return self.bound - (0.5 if self.noise <= SETTLED * tolerance else 1.3) * self.noise > share * tolerance


class BiasStudy:
    """Compares a grid with one half as fine or, where its steps do not pair up, twice as fine."""

    def __init__(self, plan: Plan, tuning: Tuning, stencils: Stencils | None, run: Run, confidence: float) -> None:
        assert plan.problem.bias_order is not None
        if stencils and any(part.method in ("likelihood_ratio", "mixed") for part in stencils.parts):
            stencils = None  # their changes between grids are all noise
        self._order, self._stencils = plan.problem.bias_order, stencils
        self._scale = 1.0 if plan.can_coarsen(2) else 2.0**self._order
        finest = plan if plan.can_coarsen(2) else plan.refined()
        self._grids = 3 if finest.can_coarsen(4) else 2
        integrand = Differences(plan.source(_STREAM), finest, tuning, stencils, self._grids)
        self.simulation = Simulation(integrand, run, confidence)

    def of_price(self) -> Bias:
        last = self.simulation.read(0) * self._scale
        if self._grids == 2:
            return Bias.beyond(last, None, self._order)
        before, both = (self.simulation.read(column) * self._scale for column in (-2, -1))
        # Two halvings measure the same bias with a third of the noise. They overstate it if it shrinks quickly,
        # and understate it if they pull opposite ways, which the last one alone then shows.
        smoother = both * (1 / (1 + 2.0**self._order))
        options = [last] if abs(last.mean) - 0.5 * last.half_width > abs(smoother.mean) else [last, smoother]
        return min((Bias.beyond(change, before, self._order) for change in options), key=lambda b: b.bound + b.noise)

    def of_greeks(self) -> list[float]:
        """The size of each one's bias, as far as it stands out from the noise."""
        changes = [
            self.simulation.read(1 + column) for column in range(len(self._stencils.parts) if self._stencils else 0)
        ]
        factor = self._scale / (2.0**self._order - 1)
        return [factor * max(change.mean**2 - change.standard_error**2, 0.0) ** 0.5 for change in changes]
