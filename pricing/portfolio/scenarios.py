"""Scenarios in the small form that travels to workers, and the markets that come of them."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pricing.arrays import Array, Matrix
from pricing.contracts.base import Contract
from pricing.contracts.script.syntax import nearest
from pricing.errors import Notice, refuse
from pricing.market.volatility_shift import ShapedShift, shifts_in
from pricing.models.base import Model
from pricing.models.shift import Shift
from pricing.portfolio.holding import Holding
from pricing.portfolio.market import AssetMap, names_of
from pricing.portfolio.revaluations import Revaluations
from pricing.request import RiskRequest
from pricing.scenario import AssetShifts, Scenario
from pricing.schema import pointer_to
from pricing.valuation.fitting import unfitted

# A repaired matrix keeps its rank, so that it can take the same normals as the one before the move.
_LEAST_EIGENVALUE = 1e-6
# The cached repairs may hold this many numbers, which is 64 MB.
_MOST_KEPT_NUMBERS = 8_000_000
# As decimals these are beyond the usual stress tests, and as percentages they are everyday moves.
_LIKE_A_PERCENTAGE = {"spot_shift": 1.0, "volatility_shift": 1.0, "rate_shift": 0.25, "dividend_shift": 5.0}
_REPAIRED = Notice("correlation_repaired", "The shifted correlations were no valid matrix, so a near one was used.")
_FLOORED = Notice("volatility_floored", "The shift takes some volatility below 0, so that one has moved by less.")
_QUANTO_UNMOVED = Notice(
    "quanto_unmoved",
    "A quanto's own `fx_volatility` and `correlation` do not move in scenarios. "
    'To move them, add the exchange rate as an asset, and give the quanto as {"fx": its name}.',
)
_FLATTENED = Notice(
    "shift_flattened",
    "A model has no volatilities where the shift differs. One without a smile takes the shift at the money, "
    "and one without a curve takes that of the first expiry.",
)


class _Repair(NamedTuple):
    """What raising a matrix's lowest eigenvalues adds to it (Rebonato and Jäckel, 1999)."""

    added: Matrix
    """[asset, eigenvalue]: the repair adds this matrix times its transpose."""
    is_real: bool
    """Whether the matrix was not valid, and not merely singular."""


def _shifted(matrix: Matrix, shift: float) -> Matrix:
    return np.where(np.eye(len(matrix)), 1.0, (matrix + shift).clip(-1, 1))


def _repair_of(matrix: Matrix) -> _Repair | None:
    values, vectors = linalg.eigh(matrix, subset_by_value=(-np.inf, _LEAST_EIGENVALUE))
    added = vectors * np.sqrt(_LEAST_EIGENVALUE - values)
    return _Repair(added, bool(values[0] < -_LEAST_EIGENVALUE)) if values.size else None


def check_scenarios(scenarios: Sequence[Scenario], names: Collection[str], has_pairs: bool) -> None:
    """Check the scenarios against the `names` of all the models' assets.

    `has_pairs` says whether any model has two assets.
    """
    for place, scenario in enumerate(scenarios):
        for name in (name for name in scenario.shifts if name not in names):
            mend = nearest(name, names) or " Check its spelling, or give the asset this `name`."
            raise refuse(f"/scenarios/{place}/shifts{pointer_to(name)}", f"No model has an asset of this name.{mend}")
        if scenario.correlation_shift and not has_pairs:
            raise refuse(f"/scenarios/{place}/correlation_shift", "No model has two assets. Drop it.")


@dataclass(frozen=True, eq=False)
class Moves(Revaluations):
    """A request's scenarios, as tables of shifts."""

    names: dict[str, int]
    """The column of each asset that has shifts of its own. The last column is for all other assets."""
    spots: Matrix
    """[scenario, column]: the relative shifts of the spots."""
    volatilities: Array
    """[scenario, column]: the shifts of the volatilities. The array holds objects if any shift has a shape."""
    shared: tuple[Shift, ...]
    """The rest of each scenario's move, which is the same for all assets."""
    correlations: tuple[float, ...]
    exchange_rates: frozenset[str]
    """The names that quantos give as their `fx`. The yields of those assets are foreign rates, and not dividends."""
    has_fixed_quantos: bool
    """Whether a quanto has an `fx_volatility` and a `correlation` of its own, which no scenario moves."""
    tail: int = 0
    keeps_trades = True
    _kept: dict[tuple[int, float], _Repair | None] = field(default_factory=dict)
    """The cached repairs, by market and by shift of the correlations."""

    @classmethod
    def of(cls, request: RiskRequest, models: Sequence[object]) -> "Moves":
        """Gather the request's scenarios. The `models` must be all the models in the request."""
        scenarios = request.scenarios
        by_name = [
            (row, name, shifts) for row, scenario in enumerate(scenarios) for name, shifts in scenario.shifts.items()
        ]
        names = {name: column for column, name in enumerate(dict.fromkeys(name for _, name, _ in by_name))}
        sent: list[Scenario | AssetShifts] = [*scenarios, *(shifts for _, _, shifts in by_name)]
        has_shapes = any(isinstance(shifts.volatility_shift, ShapedShift) for shifts in sent)
        spots = np.zeros((len(scenarios), len(names) + 1))
        volatilities: Array = np.zeros(spots.shape, object if has_shapes else float)
        for row, scenario in enumerate(scenarios):
            spots[row].fill(scenario.spot_shift)
            volatilities[row].fill(scenario.volatility_shift)
        for row, name, shifts in by_name:
            if shifts.spot_shift is not None:
                spots[row, names[name]] = shifts.spot_shift
            if shifts.volatility_shift is not None:
                volatilities[row, names[name]] = shifts.volatility_shift
        shared = (
            Shift(
                rate=scenario.rate_shift,
                dividend=scenario.dividend_shift,
                roll=request.years_in(scenario.days),
                sticky=scenario.sticky or request.sticky,
            )
            for scenario in scenarios
        )
        assets = (asset for model in models if isinstance(model, Model) for asset in model.asset_models)
        named = {asset.quanto.fx for asset in assets if asset.quanto}
        correlations = tuple(scenario.correlation_shift for scenario in scenarios)
        return cls(
            names, spots, volatilities, tuple(shared), correlations, frozenset(filter(None, named)), None in named
        )

    def __len__(self) -> int:
        return len(self.shared)

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_kept": {}}

    def _shift(self, scenario: int, model: object) -> Shift:
        columns = [self.names.get(name or "", -1) for name in names_of(model)]
        spots, volatilities = (tuple(table[scenario, columns].tolist()) for table in (self.spots, self.volatilities))
        shift = replace(self.shared[scenario], spot=spots, volatility=volatilities)
        if not (self.exchange_rates and shift.dividend):
            return shift
        dividend = shift.of_asset(0)[2]
        return replace(shift, dividend=tuple(dividend * (name not in self.exchange_rates) for name in names_of(model)))

    def _moves_correlations(self, scenario: int, asset_map: AssetMap) -> bool:
        return bool(self.correlations[scenario]) and len(asset_map.places) > 1

    def _repair(self, scenario: int, asset_map: AssetMap) -> _Repair | None:
        """Return the repair of the whole market's shifted matrix, so that every trade sees the same correlations."""
        assert asset_map.correlations is not None
        if (key := (asset_map.market, self.correlations[scenario])) in self._kept:
            return self._kept[key]
        repair = _repair_of(_shifted(asset_map.correlations, key[1]))
        # Every trade goes through the scenarios in the same order, so a cache that evicted old entries would never be
        # hit.
        if repair is None or sum(kept.added.size for kept in self._kept.values() if kept) < _MOST_KEPT_NUMBERS:
            self._kept[key] = repair
        return repair

    def _correlations(self, scenario: int, asset_map: AssetMap) -> Matrix:
        assert asset_map.correlations is not None
        matrix = _shifted(
            asset_map.correlations[np.ix_(asset_map.places, asset_map.places)], self.correlations[scenario]
        )
        if (repair := self._repair(scenario, asset_map)) is None:
            return matrix
        raised = matrix + (added := repair.added[list(asset_map.places)]) @ added.T
        scales = np.sqrt(np.diag(raised))
        return np.asarray((raised + raised.T) / (2 * np.outer(scales, scales)))

    def is_felt(self, scenario: int, model: object, asset_map: AssetMap) -> bool:
        return bool(self._shift(scenario, model)) or self._moves_correlations(scenario, asset_map)

    def roll(self, scenario: int) -> float:
        return self.shared[scenario].roll

    def notices(self, scenario: int) -> Iterator[Notice]:
        sizes = {
            "spot_shift": self.spots[scenario].tolist(),
            "volatility_shift": [
                size for shift in set(self.volatilities[scenario].tolist()) for size in shifts_in(shift)
            ],
            "rate_shift": [self.shared[scenario].rate],
            "dividend_shift": [self.shared[scenario].of_asset(0)[2]],
        }
        for name, numbers in sizes.items():
            if abs(size := max(numbers, key=abs)) >= _LIKE_A_PERCENTAGE[name]:
                mend = f"If you meant {size:g}%, send {size / 100:g}."
                yield Notice("percentage", f"A `{name}` of {size:g} is {100 * size:g}%. {mend}")
        if self.has_fixed_quantos and (any(sizes["volatility_shift"]) or self.correlations[scenario]):
            yield _QUANTO_UNMOVED

    def market_notices(
        self, scenario: int, today: Model, moved: Model, asset_map: AssetMap, horizon: float
    ) -> tuple[Notice, ...]:
        """Return the warnings about the `moved` market that today's does not have.

        Both markets hold their fits, unless a fit has failed.
        """
        repair = self._repair(scenario, asset_map) if self._moves_correlations(scenario, asset_map) else None
        is_repaired = repair is not None and repair.is_real
        known, shift = set(today.notices(horizon)), self._shift(scenario, today)
        notices = (
            [] if unfitted(moved) else [notice for notice in moved.notices(horizon - shift.roll) if notice not in known]
        )
        # The warning of a stale spot is about the spot that was sent.
        notices = [notice for notice in notices if notice.code != "stale_spot"]
        if shift.roll:  # Messages name times, which have all changed.
            notices = [notice for notice in notices if notice.code not in {todays.code for todays in known}]
        if len(names := names_of(today)) == 1 and names[0]:
            notices = [Notice(notice.code, f"Asset {names[0]}: {notice.message}") for notice in notices]
        by_asset = [(asset, shift.of_asset(place)[1]) for place, asset in enumerate(today.asset_models)]
        is_floored = any(asset.lowest_moved_volatility + min(shifts_in(move)) < 0 for asset, move in by_asset)
        is_flattened = any(isinstance(move, ShapedShift) and not asset.follows(move) for asset, move in by_asset)
        return *[_REPAIRED] * is_repaired, *[_FLOORED] * is_floored, *[_FLATTENED] * is_flattened, *notices

    def moved(self, scenario: int, model: Model, asset_map: AssetMap) -> Model:
        if self._moves_correlations(scenario, asset_map):
            matrix = self._correlations(scenario, asset_map)
            model = model.with_fields(correlation=tuple(map(tuple, matrix.tolist())))
        return model.shifted(self._shift(scenario, model))

    def contract_in(self, scenario: int, holding: Holding, spots: Array) -> Contract:
        roll, contract = self.roll(scenario), holding.request.contract
        return contract.rolled(roll, spots) if roll else contract.at_spots(spots)
