"""Markets in which trades are valued again. Scenarios are one kind, and the steps of a P&L explain another."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from pricing.arrays import Vector
from pricing.contracts.base import Contract
from pricing.errors import Notice
from pricing.estimation.estimate import Estimate
from pricing.measures.outcome import Outcome
from pricing.models.base import Model
from pricing.portfolio.market import AssetMap
from pricing.valuation.fitting import doubt_of_fits, seconds_of_fits

if TYPE_CHECKING:
    from pricing.portfolio.holding import Holding

# However many scenarios there are, together they may take this many times the price's work, or this much work on one
# core if that is more. Each may take at most twice the price's paths.
_WORK_OF_ALL, _NANOSECONDS_OF_ALL, MOST_PATHS = 6.0, 3e10, 2.0
# If the full fits of all the moved markets would take longer than this on one core, they get quick fits.
_MOST_FITTING_SECONDS = 20.0
# A change that is small only because its parts offset each other counts as this share of the value for each typical
# move.
_LEAST_CHANGE = 0.1
# A log-spot is taken to move by at least this over any life, so that a market without volatility has a scale.
_LEAST_DEVIATION = 0.01
# A change needs a method of its own if its half-width passes both this share of the change and this many widths of the
# base's interval, as when a move makes the tail wide.
_POOR_SHARE, _POOR_WIDTHS = 0.05, 5.0
SHARE_OF_TOLERANCES = 0.25
"""A change is known well enough at this share of what the trades' tolerances add up to."""


class Revaluations(ABC):
    """A set of moved markets. Each has a number from 0, and is answered with a change in value."""

    tail: int = 0
    """How many of the worst changes are wanted more sharply than the rest."""
    keeps_trades = False
    """Whether each revaluation starts from today's trades and market, and moves only the market and the date."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def is_felt(self, number: int, model: object, asset_map: AssetMap) -> bool:
        """Whether this move touches the model. If it does not, the change of a trade under the model is exactly 0."""

    @abstractmethod
    def moved(self, number: int, model: Model, asset_map: AssetMap) -> Model: ...

    @abstractmethod
    def roll(self, number: int) -> float:
        """The years by which the valuation date has moved on."""

    @abstractmethod
    def contract_in(self, number: int, holding: "Holding", spots: Vector) -> Contract | None:
        """Return the holding's contract as it stands in the moved market, which has these `spots`.

        The answer is None if the contract has ended.
        """

    def changes_terms(self, number: int) -> bool:
        """Whether `contract_in` may give another program than today's."""
        return bool(self.roll(number))

    def against(self, number: int) -> int | None:
        """Return the revaluation whose value is subtracted from this one's, or None for the unmoved market."""
        return None

    def notices(self, number: int) -> Iterable[Notice]:
        """Return the warnings about the move as it was sent."""
        return ()

    def market_notices(
        self, number: int, today: Model, moved: Model, asset_map: AssetMap, horizon: float
    ) -> tuple[Notice, ...]:
        return ()

    def felt_by(self, model: object, asset_map: AssetMap) -> list[int]:
        return [number for number in range(len(self)) if self.is_felt(number, model, asset_map)]

    def fits_quickly(self, model: Model) -> bool:
        """Whether the moved markets get quick fits.

        The cost model decides, so that the digits do not depend on the machine.
        """
        return len(self) * sum(seconds_of_fits(model)) > _MOST_FITTING_SECONDS


def share_of_paths(scenarios: int, price_nanoseconds: float) -> float:
    """Return the share of the price's paths that each of this many scenarios may have."""
    return min(max(_WORK_OF_ALL, _NANOSECONDS_OF_ALL / (price_nanoseconds + 1.0)) / max(scenarios, 1), MOST_PATHS)


def is_poor(change: Estimate, base: Outcome) -> bool:
    """Whether the change is so noisy that another method should be tried."""
    value = change.read(base.method.confidence)
    return value.half_width > max(_POOR_SHARE * abs(value.mean), _POOR_WIDTHS * (base.upper - base.lower))


def work_of_scenarios(count: int) -> float:
    """Return the scenarios' work as a multiple of the price's, for progress and for sharing out time."""
    return min(0.25 * count, _WORK_OF_ALL)


def typical_moves(before: Model, after: Model, horizon: float, years: float = 0.0) -> float:
    """Return how far apart two markets are, if `years` lie between them.

    A distance of 1 is one standard deviation of a log-spot at the `horizon`, or the whole of a volatility, or the whole
    time to the `horizon`.
    """
    ends = np.array([horizon])
    log_forwards = [np.log(model.spots) + model.log_growth(ends)[0] for model in (before, after)]
    dividends = [sum(model.cash_dividends(horizon).values()) / before.spots for model in (before, after)]
    deviations = np.maximum(before.deviation(horizon), _LEAST_DEVIATION)
    moves = (
        abs(log_forwards[1] - log_forwards[0])
        + abs(dividends[1] - dividends[0])
        + abs(after.deviation(horizon) - before.deviation(horizon))
    )
    correlation_move = abs(after.correlation_matrix - before.correlation_matrix).max()
    return float((moves / deviations).max() + correlation_move + years / (horizon + 1e-300))


def doubt_of_quick_fit(today: Model, change: float, size: float, moves: float) -> float:
    """Return a bound on a quick fit's error in the `change` of a value of this `size`, over so many `typical_moves`."""
    return doubt_of_fits(today) * max(abs(change), _LEAST_CHANGE * size * moves)
