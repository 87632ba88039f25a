"""What a method found, before it is written up as a Result."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from pricing.errors import Notice
from pricing.estimation.interval import TRUSTED_SIZE, SampleMean
from pricing.request import Method
from pricing.result import Bounds, Greek, StoppedBy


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
    """Optional fields of Diagnostics."""


def tail_notices(price: SampleMean) -> Iterator[Notice]:
    if price.effective_size == 0:
        what = "No path paid" if price.mean == 0 else "Every path paid the same"
        yield Notice("no_variation", f"{what}, so the interval only allows for paths too rare to have come up.")
    elif price.effective_size < TRUSTED_SIZE / 3:
        message = "A few paths carry most of the variance, so the error bar is itself uncertain and has been widened."
        yield Notice("heavy_tails", message)


def greeks_notices(shortfall: float) -> Iterator[Notice]:
    if shortfall > 1:
        yield Notice(
            "greeks_tolerance", f"The noise of a Greek is {shortfall:.2g} times what `greeks_tolerance` allows."
        )
