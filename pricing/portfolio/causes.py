"""The markets between an earlier day's and today's, as one part after another is moved."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, get_args

import numpy as np

from pricing.arrays import Vector
from pricing.contracts.base import Contract
from pricing.errors import Notice, refuse
from pricing.market.dates import SAME_DATE, Dated, moved_back
from pricing.market.dividends import Dividend
from pricing.models.base import Asset, AssetModel, Model
from pricing.models.inputs import MATRICES
from pricing.models.multi_asset import MultiAsset
from pricing.models.shift import Shift, Sticky
from pricing.portfolio.holding import Holding
from pricing.portfolio.market import AssetMap, selected
from pricing.portfolio.revaluations import Revaluations
from pricing.portfolio.schema import Cause

CAUSES: tuple[Cause, ...] = get_args(Cause)
TIME, SPOT, VOLATILITY, RATES, DIVIDENDS, CORRELATION, OTHER = range(len(CAUSES))
# A dividend of this share of the spot moves no price, but puts its date on the grid.
_NUDGE = 1e-13
_NOT_DYNAMICS = {*Model.model_fields, *Asset.model_fields}
_BY_PLACE = Notice("matched_by_place", "Some assets have no `name`, so those of `previous` are matched by their order.")
_FIXINGS_UNUSED = Notice("unused_field", "The `fixings` in `previous` play no part. Today's serve both days.")


def _with_quanto_field(asset: AssetModel, today: AssetModel, name: str) -> AssetModel:
    """Return the asset with one field of its quanto set to today's value.

    A quanto that names its exchange rate is left alone, since it follows that asset.
    """
    if not (asset.quanto and today.quanto) or asset.is_future != today.is_future or asset.quanto.fx or today.quanto.fx:
        return asset
    return asset.with_fields(quanto=asset.quanto.with_fields(**{name: getattr(today.quanto, name)}))


def _with_cause(asset: AssetModel, today: AssetModel, cause: int, sticky: Sticky) -> AssetModel:
    """Return the asset with today's numbers for one cause, from SPOT to CORRELATION.

    What does not match between the two days is left for OTHER.
    """
    if cause == SPOT:
        return asset.shifted(Shift(spot=today.spot / asset.spot - 1, sticky=sticky)).with_fields(spot=today.spot)
    if cause == VOLATILITY:
        dynamics = {name: value for name, value in today.fields().items() if name not in _NOT_DYNAMICS}
        moved = asset.with_fields(**dynamics) if type(asset) is type(today) else asset
        return _with_quanto_field(moved, today, "fx_volatility")
    if cause == RATES:
        return _with_quanto_field(asset.with_fields(rate=today.rate), today, "rate")
    if cause == DIVIDENDS and not asset.is_future:
        return asset.with_fields(
            dividends=today.dividends, dividend_yield=today.dividend_yield, forwards=today.forwards
        )
    return _with_quanto_field(asset, today, "correlation") if cause == CORRELATION else asset


@dataclass(frozen=True, eq=False)
class Causes(Revaluations):
    """The steps of a P&L explain, each measured against the step before.

    The trades' requests are those of the earlier day.
    """

    today: Model
    """Today's top market."""
    years: float
    sticky: Sticky

    def __len__(self) -> int:
        return len(CAUSES)

    def against(self, number: int) -> int | None:
        return None if number == TIME else number - 1

    def roll(self, number: int) -> float:
        return self.years

    def changes_terms(self, number: int) -> bool:
        return True

    @cached_property
    def _exchange_rates(self) -> set[str | None]:
        return {self.today.asset_models[place].name for place in self.today.exchange_rates.values()}

    def _with_cause(self, asset: AssetModel, today: AssetModel, cause: int) -> AssetModel:
        """Move the asset by one cause. An exchange rate's yield is a foreign rate, and so moves with the rates."""
        moved = _with_cause(asset, today, cause, self.sticky)
        is_foreign_rate = cause == RATES and today.name in self._exchange_rates
        return _with_cause(moved, today, DIVIDENDS, self.sticky) if is_foreign_rate else moved

    def moved(self, number: int, model: Model, asset_map: AssetMap) -> Model:
        today: Model = selected(self.today, asset_map.places)
        if number == OTHER:
            return today
        assets = [asset.shifted(Shift(roll=self.years)) if self.years else asset for asset in model.asset_models]
        for cause in range(SPOT, number + 1):
            pairs = zip(assets, today.asset_models, strict=True)
            assets = [self._with_cause(asset, todays, cause) for asset, todays in pairs]
        names = ["rate_model"] * (number >= RATES) + [*MATRICES] * (
            number >= CORRELATION and isinstance(today, MultiAsset)
        )
        moved = model.with_assets(tuple(assets))
        return moved.with_fields(**{name: getattr(today, name) for name in names}) if names else moved

    def is_felt(self, number: int, model: Any, asset_map: AssetMap) -> bool:
        """Whether this step changes the model.

        The spot's step always counts, because it also brings in today's terms, with the fixings since the earlier day.
        """
        if number <= SPOT:
            return number == SPOT or bool(self.years)
        before, after = (self.moved(step, model, asset_map) for step in (number - 1, number))
        is_alike = np.array_equal(before.correlation_matrix, after.correlation_matrix)
        is_alike &= np.array_equal(before.variance_matrix, after.variance_matrix)
        return not is_alike or before.asset_models != after.asset_models

    def contract_in(self, number: int, holding: Holding, spots: Vector) -> Contract | None:
        if number > TIME:
            return holding.later and holding.later.at_spots(spots)
        then = holding.request.contract
        return then.without_choices_before(self.years).rolled(self.years, spots) if self.years else then


def _on_todays_clock(time: float, then: Dated, today: Dated) -> float:
    """Return the time from the earlier day that today's contracts have for the same date, once moved back to that day.

    Two days round their times apart, and under some day counts the years from one date to another do not add up.
    """
    if not then.is_day(time):
        return time
    return moved_back(today.time_of(then.day_at(time)), today.time_of(then.today))


def _matched(earlier: AssetModel, asset: AssetModel, then: Dated, today: Dated) -> AssetModel:
    """Return the `earlier` asset with a negligible dividend on each date on which only today's `asset` has one.

    Shared paths can pay a dividend only on a date that the earlier day's market has too.
    """
    dividends = [paid.with_fields(time=_on_todays_clock(paid.time, then, today)) for paid in earlier.dividends]
    negligible, earlier_day = [], today.time_of(then.today)
    for part, size in () if earlier.is_future else (("amount", _NUDGE * earlier.spot), ("proportion", _NUDGE)):
        known = np.array([np.inf, *(paid.time for paid in dividends if getattr(paid, part))])
        times = (
            moved_back(paid.time, earlier_day) for paid in asset.dividends if paid.time > 0 and getattr(paid, part)
        )
        new = (time for time in times if abs(known - time).min() > SAME_DATE)
        negligible += [Dividend.model_construct(None, time=time, **{part: size}) for time in new]
    return earlier.with_fields(dividends=(*dividends, *negligible), name=asset.name, fixings=asset.fixings)


def _unmoved(asset: AssetModel, previous: Model, years: float) -> AssetModel:
    """Return today's asset as it would be on the earlier day, with each dividend and quote kept at its date."""
    to_come = asset.with_fields(dividends=tuple(paid for paid in asset.dividends if paid.time > 0))
    return to_come.shifted(Shift(roll=-years)).with_fields(rate=previous.rate)


def _places_in(earlier: Sequence[AssetModel], assets: Sequence[AssetModel]) -> tuple[list[int | None], list[Notice]]:
    """Return where each of today's `assets` is among the earlier day's, and any warning about how they were matched."""
    if all(asset.name for asset in (*earlier, *assets)):
        by_name = {asset.name: place for place, asset in enumerate(earlier)}
        return [by_name.get(asset.name) for asset in assets], []
    if len(earlier) != len(assets):
        raise refuse("/previous/model/assets", "Has not as many assets as today's model. Give them all a `name`.")
    for place, (old, new) in enumerate(zip(earlier, assets, strict=True)):
        if old.name and new.name and old.name != new.name:
            detail = "Today's asset in this place has another name, and some have none. Name all of them on both days."
            raise refuse(f"/previous/model/assets/{place}/name", detail)
    is_in_doubt = len(assets) > 1 and any(asset.name for asset in (*earlier, *assets))
    return list(range(len(assets))), [_BY_PLACE] * is_in_doubt


def _in_order(previous: MultiAsset, places: list[int | None]) -> MultiAsset:
    """Return the previous model with its assets in today's order.

    This reorders its correlations with the rate and among the variances, which may be given asset by asset.
    """
    by_asset: dict[str, object] = {"variance_correlation": previous.variance_correlation}
    by_asset |= {"rate_model/correlation": previous.rate_model.correlation} if previous.rate_model else {}
    for pointer in (pointer for pointer, given in by_asset.items() if isinstance(given, tuple) and None in places):
        raise refuse(f"/previous/model/{pointer}", "Says nothing of today's new assets. Add those to this model.")
    return previous.selected([place for place in places if place is not None])


def aligned(previous: Model, then: Dated, model: Model, today: Dated) -> tuple[Model, list[Notice]]:
    """Return the previous market with today's assets, in today's order, and any warnings.

    An asset that the previous market lacks is taken not to have moved.
    """
    earlier, assets, years = previous.asset_models, model.asset_models, -today.time_of(then.today)
    if isinstance(previous, MultiAsset) != isinstance(model, MultiAsset):
        raise refuse(
            "/previous/model/type", "One day's model is a multi_asset and the other's is not. Make them alike."
        )
    places, notices = _places_in(earlier, assets)
    notices += [_FIXINGS_UNUSED] * any(asset.fixings for asset in earlier)
    if all(place is None for place in places):
        raise refuse("/previous/model", "None of its assets has a name that today's model has. Check the names.")
    for place, asset in zip(places, assets, strict=True):
        named = place is not None and (quanto := earlier[place].quanto) and quanto.fx
        if named and named != (asset.quanto and asset.quanto.fx):
            detail = "Today this asset does not name the same exchange rate. Give both days the same `fx`."
            raise refuse(f"/previous/model/assets/{place}/quanto/fx", detail)
    matched = [
        _unmoved(asset, previous, years) if place is None else _matched(earlier[place], asset, then, today)
        for place, asset in zip(places, assets, strict=True)
    ]
    if not isinstance(previous, MultiAsset):
        return matched[0], notices
    assert isinstance(model, MultiAsset)
    known = [now for now, place in enumerate(places) if place is not None]
    matrix, rows = model.correlation_matrix.copy(), [place for place in places if place is not None]
    matrix[np.ix_(known, known)] = previous.correlation_matrix[np.ix_(rows, rows)]
    if np.linalg.eigvalsh(matrix)[0] < -1e-9:
        raise refuse("/previous/model/correlation", "Does not agree with today's for the new assets. Add those here.")
    kinds = (model.assets[now] if place is None else previous.assets[place] for now, place in enumerate(places))
    terms = tuple(
        kind.with_fields(**{name: getattr(asset, name) for name in kind.fields()})
        for kind, asset in zip(kinds, matched, strict=True)
    )
    if new := [str(asset.name) for asset, place in zip(assets, places, strict=True) if place is None]:
        message = f"`previous` has no {', '.join(new[:10])}, so today's numbers serve for both days."
        notices.append(Notice("new_assets", message))
    return _in_order(previous, places).with_fields(
        assets=terms, correlation=tuple(map(tuple, matrix.tolist()))
    ), notices
