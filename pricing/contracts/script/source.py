"""What a script is compiled from."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from pricing.contracts.script.lists import Value
from pricing.contracts.underlying import Basket, Extreme
from pricing.market.carry import Carry
from pricing.market.curves import Curve
from pricing.market.fixings import Row


@dataclass(frozen=True)
class DatedEvent:
    text: str
    times: tuple[float, ...]
    payment_times: tuple[float, ...]
    watches: tuple[int, ...] = ()
    """The directions of the extremes that the event reads: -1 for lows, and 1 for highs."""
    watched_from: float = 0.0
    """The time from which the extremes of the event's first date are watched."""

    def window_start(self, place: int) -> float:
        return self.times[place - 1] if place else self.watched_from


class Report(NamedTuple):
    """What a program is to tell of the contract's end."""

    names: tuple[str, ...]
    """The names in the state whose final values are reported."""
    expiry: float
    """The life of a contract that is never stopped."""


@dataclass(frozen=True)
class Source:
    """All that a program depends on."""

    events: tuple[DatedEvent, ...]
    parameters: tuple[tuple[str, Value], ...]
    state: tuple[tuple[str, Value], ...]
    underlying: Basket | Extreme | None
    names: tuple[str | None, ...]
    """The name of each asset."""
    anchors: tuple[float, ...]
    """Today's spots."""
    history: tuple[tuple[float, Row], ...] = ()
    """The dates whose spots are known, in order, with those spots. A date may have them for some assets only."""
    state_as_of: float = -math.inf
    """Dates up to this time are skipped, since the `state` already includes them."""
    roll: float = 0.0
    """Years by which the valuation date has moved on. Dates in between keep their order, and are all run today."""
    first_choice: float = 0.0
    """No offer before this time is taken."""
    funding_spread: Curve = 0.0
    carry: Carry | None = None
    """The curves that discount() and forwards() read. Their times count from the valuation date after any `roll`."""
    written_today: float = 0.0
    """The time of the valuation date that was sent, if the valuation date has since been moved.

    A script that reads the curves goes on counting `t` from there, so that each time in it still means the same day.
    """
    free: frozenset[tuple[str | int, ...]] = frozenset()
    """The numbers in `parameters`, by name and subscripts, that stay out of the code so that bumps leave it alone."""
    report: Report | None = None
