"""What a method found, before it is written up as a Result."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from pricing.errors import Notice
from pricing.estimation.interval import SampleMean
from pricing.estimation.rule import StoppedBy
from pricing.estimation.unseen import DOUBTFUL_SIZE
from pricing.measures.listing import Listing
from pricing.request import Method
from pricing.result import Bounds, Greek, Sensitivity


@dataclass(frozen=True)
class Outcome:
    price: SampleMean
    lower: float
    upper: float
    method: Method
    paths: int
    steps: int
    stopped_by: StoppedBy
    notices: list[Notice] = field(default_factory=list)
    greeks: dict[str, Greek] | None = None
    bounds: Bounds | None = None
    details: dict[str, Any] = field(default_factory=dict)
    """The optional fields of `Diagnostics`."""
    noise: float | None = None
    """The price's standard error without its step bias, if it has a step bias."""
    step_error: SampleMean = field(default_factory=lambda: SampleMean(0.0))
    """What the interval allows for step bias, with its sign: it mostly cancels between prices on the same grids."""
    whole_step_bias: float = 0.0
    """A bound on the base grid's step bias. See `Extrapolation.whole_bias`."""
    sizes: tuple[int, ...] = ()
    """The samples on each level."""
    jump: float = 0.0
    """About the most that a sample can change by crossing a level. 0 if it changes smoothly."""
    listing: Listing = Listing()  # noqa: RUF009
    sensitivities: list[Sensitivity] | None = None
    """The sensitivities, followed by their sums."""
    policy: object = None
    """The `Policy` of a contract with a choice, if scenarios can hold that policy still."""

    @property
    def reach(self) -> float:
        """How far the interval reaches from the price, on its longer side."""
        return max(self.upper - self.price.mean, self.price.mean - self.lower)

    def with_sensitivities(self, sensitivities: list[Sensitivity], notices: list[Notice]) -> "Outcome":
        return replace(self, sensitivities=sensitivities, notices=[*self.notices, *notices])


def tail_notices(price: SampleMean) -> Iterator[Notice]:
    if price.effective_size == 0:
        what = "No path paid" if price.mean == 0 else "Every path paid the same"
        yield Notice("no_variation", f"{what}, so the interval only allows for paths too rare to have come up.")
    elif price.effective_size < DOUBTFUL_SIZE:
        message = "A few paths carry most of the variance, so the error bar is itself uncertain and has been widened."
        yield Notice("heavy_tails", message)
