"""What a European option is worth on a later date, path by path, by formula."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.contracts.base import Contract
from pricing.contracts.european import European
from pricing.contracts.lognormal_sum import legs
from pricing.contracts.underlying import THE_ASSET
from pricing.models.base import AssetModel, Model
from pricing.models.protocols import HasState
from pricing.paths import Paths
from pricing.reference import fourier

_NODES = 401
# Beyond this many panels a table is slower than simulating. A table that passes this test is built with a higher limit,
# which leaves room for a Greek's shift.
_MOST_PANELS = 1_000
# A table reaches out until the option's time value is below this share of the strike and the forward.
_NEGLIGIBLE = 1e-6
_WIDEST = 40.0
# The spline is not used this close to its ends, where it feels their mirror images.
_EDGE = 8


def _puts(asset: AssetModel, start: float, end: float, moneyness: Vector, most_panels: int) -> Matrix | None:
    """[state, ln(forward / strike)]: undiscounted puts with a strike of 1. None if the integral does not settle."""
    states = asset.state_nodes(start, _EDGE) if isinstance(asset, HasState) else None
    put_legs = fourier.legs(asset, start, end, moneyness, -1.0, states, most_panels)
    return None if put_legs is None else put_legs[1] - put_legs[0]


def _table_width(asset: AssetModel, start: float, end: float, most_panels: int) -> float | None:
    """How far the table must reach in the log-moneyness, or None if its puts cannot be worked out.

    The width depends only on the inner option, so it holds wherever dividends or jumps take the spot.
    """
    width = 4 * float(asset.deviation(end - start)[0]) + 1e-6
    while (puts := _puts(asset, start, end, ends := np.array([-width, width]), most_panels)) is not None:
        if width >= _WIDEST or np.all(puts - np.maximum(-np.expm1(ends), 0.0) < _NEGLIGIBLE * np.exp(ends.clip(0) / 2)):
            return width
        width = min(1.5 * width, _WIDEST)
    return None


@lru_cache(maxsize=32)
def _spline(asset: AssetModel, start: float, end: float) -> tuple[Matrix, float, float]:
    """The put's spline on nodes at scale × sinh(k × step), which crowd at the strike; and that scale and step."""
    from scipy import ndimage  # slow to import, and few requests need it

    width = _table_width(asset, start, end, 4 * _MOST_PANELS) or _WIDEST
    scale = min(math.sqrt(asset.calm_variance(end - start)), width / 8) / 2 + 1e-4 * width
    step = math.asinh(width / scale) / (_NODES // 2 - _EDGE)
    nodes = scale * np.sinh(step * (np.arange(_NODES) - _NODES // 2))
    return ndimage.spline_filter(_puts(asset, start, end, nodes, 16 * _MOST_PANELS), mode="mirror"), scale, step


def has_formula(inner: Contract, model: Model, start: float) -> bool:
    if inner.expiry == start:
        return True
    if (
        not isinstance(inner, European)
        or inner.written_on is not THE_ASSET
        or model.cash_dividends(inner.expiry, start)
    ):
        return False
    if model.traits.is_lognormal:
        return True
    return inner.strike > 0 and _table_width(model.asset_models[0], start, inner.expiry, _MOST_PANELS) is not None


def by_formula(inner: Contract, model: Model, start: float) -> Callable[[Paths], Vector]:
    """A function that gives each path's value of the inner option at `start`, by Black's formula or from a table."""
    assert isinstance(inner, European)
    if inner.expiry == start:
        return lambda paths: inner.payoff(paths) / paths.discounts_to(np.array([start]))[0]
    times, strike, sign = np.array([start, inner.expiry]), inner.strike, inner.sign
    discount, growth = math.exp(np.diff(model.log_discount(times))[0]), np.diff(model.log_growth(times)[:, 0])[0]
    if model.traits.is_lognormal:
        variance = max(np.diff(model.total_variance(times)[:, 0])[0], 0.0)

        def by_black(paths: Paths) -> Vector:
            logs = paths.logs[-1] + (growth - 0.5 * variance)
            asset, chance = legs(logs, np.full((1, 1), math.sqrt(variance)), np.ones(1), strike, sign)
            return discount * sign * (asset - strike * chance)

        return by_black

    from scipy import ndimage

    # In log-moneyness the table depends on neither the spot nor the rate, so their Greeks share it.
    asset = model.asset_models[0].with_fields(spot=1.0, rate=0.0)
    spline, scale, step = _spline(asset, start, inner.expiry)
    width = scale * math.sinh(step * (_NODES // 2 - _EDGE))

    def by_table(paths: Paths) -> Vector:
        moneyness = paths.logs[-1, 0] + growth - math.log(strike)
        inside, states = np.clip(moneyness, -width, width), np.zeros(moneyness.size)
        if isinstance(asset, HasState) and paths.states is not None:
            states = np.minimum(asset.state_position(paths.states[0], start), len(spline) - 1)
        position = [states, _NODES // 2 + np.arcsinh(inside / scale) / step]
        put = ndimage.map_coordinates(spline, position, mode="mirror", prefilter=False)
        put += np.maximum(-np.expm1(moneyness), 0.0) - np.maximum(-np.expm1(inside), 0.0)
        return np.asarray(discount * strike * np.maximum(put + np.expm1(moneyness) * (sign > 0), 0.0))

    return by_table
