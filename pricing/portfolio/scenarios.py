"""A book's scenarios in the small form that travels to workers, and the models that come of them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.errors import Notice
from pricing.models.base import Model, Shift
from pricing.portfolio.market import Seat, names_of
from pricing.portfolio.schema import Scenario
from pricing.valuation.fitting import unfitted

# A repaired matrix keeps its rank, so that it can take the same normals as the one before the move.
_LEAST_EIGENVALUE = 1e-6
_MOST_KEPT_NUMBERS = 4_000_000
# As decimals these are beyond the usual stress tests, and as percentages they are everyday moves.
_LIKE_A_PERCENTAGE = {"spot_shift": 1.0, "volatility_shift": 1.0, "rate_shift": 0.25}
_REPAIRED = Notice("correlation_repaired", "The shifted correlations were no valid matrix, so a near one was used.")
_FLOORED = Notice("volatility_floored", "The shift takes some volatility below 0, so that one has moved by less.")


def _moved_correlations(matrix: Matrix, shift: float) -> tuple[Matrix, bool]:
    """And whether they needed repair, which is by raising the lowest eigenvalues (Rebonato and Jäckel, 1999)."""
    moved = np.where(np.eye(len(matrix)), 1.0, (matrix + shift).clip(-1, 1))
    values, vectors = np.linalg.eigh(moved)
    if values[0] >= _LEAST_EIGENVALUE:
        return moved, False
    raised = (vectors * np.maximum(values, _LEAST_EIGENVALUE)) @ vectors.T
    scales = np.sqrt(np.diag(raised))
    return (raised + raised.T) / (2 * np.outer(scales, scales)), bool(values[0] < -_LEAST_EIGENVALUE)


@dataclass(frozen=True, eq=False)
class Moves:
    names: dict[str, int]
    """Those that have shifts of their own, with their columns. The last column is for all others."""
    spots: Matrix
    volatilities: Matrix
    rates: Vector
    correlations: Vector
    _kept: dict[tuple[int, float], tuple[Matrix, bool]] = field(default_factory=dict)

    @classmethod
    def of(cls, scenarios: Sequence[Scenario]) -> "Moves":
        names = {name: at for at, name in enumerate(dict.fromkeys(name for own in scenarios for name in own.shifts))}
        spots, volatilities = np.zeros((2, len(scenarios), len(names) + 1))
        for row, scenario in enumerate(scenarios):
            spots[row], volatilities[row] = scenario.spot_shift, scenario.volatility_shift
            for name, own in scenario.shifts.items():
                for table, shift in ((spots, own.spot_shift), (volatilities, own.volatility_shift)):
                    table[row, names[name]] = table[row, -1] if shift is None else shift
        others = np.array([(own.rate_shift, own.correlation_shift) for own in scenarios]).reshape(-1, 2)
        return cls(names, spots, volatilities, *others.T)

    def __len__(self) -> int:
        return len(self.rates)

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_kept": {}}

    def _shift(self, scenario: int, model: object) -> Shift:
        columns = [self.names.get(name or "", -1) for name in names_of(model)]
        spots, volatilities = (tuple(table[scenario, columns].tolist()) for table in (self.spots, self.volatilities))
        return Shift(
            spots if any(spots) else 0.0, volatilities if any(volatilities) else 0.0, float(self.rates[scenario])
        )

    def _moves_correlations(self, scenario: int, seat: Seat) -> bool:
        return bool(self.correlations[scenario]) and len(seat.places) > 1

    def _correlations(self, scenario: int, seat: Seat) -> tuple[Matrix, bool]:
        """They are moved in the whole market, so that every trade sees the same."""
        assert seat.correlations is not None
        if (key := (seat.market, float(self.correlations[scenario]))) not in self._kept:
            if len(self._kept) * seat.correlations.size > _MOST_KEPT_NUMBERS:
                self._kept.clear()
            self._kept[key] = _moved_correlations(seat.correlations, key[1])
        return self._kept[key]

    def is_felt(self, scenario: int, model: object, seat: Seat) -> bool:
        return self._shift(scenario, model) != Shift() or self._moves_correlations(scenario, seat)

    def felt_by(self, model: object, seat: Seat) -> list[int]:
        """The scenarios that move this model."""
        return [scenario for scenario in range(len(self)) if self.is_felt(scenario, model, seat)]

    def notices(self, scenario: int) -> Iterator[Notice]:
        tables = {"spot_shift": self.spots, "volatility_shift": self.volatilities, "rate_shift": self.rates[:, None]}
        for name, table in tables.items():
            if abs(size := max(table[scenario].tolist(), key=abs)) >= _LIKE_A_PERCENTAGE[name]:
                mend = f"If you meant {size:g}%, send {size / 100:g}."
                yield Notice("percentage", f"A `{name}` of {size:g} is {100 * size:g}%. {mend}")

    def market_notices(
        self, scenario: int, today: Model, moved: Model, seat: Seat, horizon: float
    ) -> tuple[Notice, ...]:
        """Those of the `moved` market that today's has not. Both hold their fits, unless one has failed."""
        is_repaired = self._moves_correlations(scenario, seat) and self._correlations(scenario, seat)[1]
        known, shift = set(today.notices(horizon)), self._shift(scenario, today)
        notices = [] if unfitted(moved) else [notice for notice in moved.notices(horizon) if notice not in known]
        if len(names := names_of(today)) == 1 and names[0]:
            notices = [Notice(notice.code, f"Asset {names[0]}: {notice.message}") for notice in notices]
        assets = enumerate(today.asset_models)
        is_floored = any(asset.lowest_moved_volatility + shift.of_asset(place)[1] < 0 for place, asset in assets)
        return *[_REPAIRED] * is_repaired, *[_FLOORED] * is_floored, *notices

    def moved(self, scenario: int, model: Model, seat: Seat) -> Model:
        if self._moves_correlations(scenario, seat):
            matrix = self._correlations(scenario, seat)[0][np.ix_(seat.places, seat.places)]
            model = model.with_fields(correlation=tuple(map(tuple, matrix.tolist())))
        return model.shifted(self._shift(scenario, model))
