"""What a European option is worth on a later date, path by path, by formula."""

import math
from collections.abc import Callable

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.contracts.base import Contract
from pricing.contracts.european import European
from pricing.contracts.lognormal_sum import legs
from pricing.contracts.underlying import THE_ASSET
from pricing.models.base import Model
from pricing.paths import Paths
from pricing.reference import fourier

_NODES = 801
# Beyond this a table is slower than simulating. One that passes is given room for a Greek's shift.
_MOST_PANELS = 300


def _moneyness_nodes(inner: European, model: Model, start: float, count: int) -> Vector:
    centre = math.log(model.spots[0] / inner.strike) + model.log_growth(np.array([inner.expiry]))[0, 0]
    spread = float(model.spread(start)[0])
    return np.asarray(centre + (12 * spread + 0.5 * spread**2) * np.linspace(-1, 1, count))


def _puts(inner: European, model: Model, start: float, nodes: Vector, most_panels: int) -> Matrix | None:
    """[state, ln(forward / strike)], for a strike of 1 and not discounted."""
    found = fourier.legs(model, start, inner.expiry, nodes, -1.0, model.state_nodes(start), most_panels)
    return None if found is None else found[1] - found[0]


def has_formula(inner: Contract, model: Model, start: float) -> bool:
    if inner.expiry == start:
        return True
    if (
        not isinstance(inner, European)
        or inner.written_on is not THE_ASSET
        or model.cash_dividends(inner.expiry, start)
    ):
        return False
    if model.is_lognormal:
        return True
    # Close to its expiry the option is too sharp for a table.
    smooth = inner.strike > 0 and inner.expiry - start > 0.05 * start > 0 and model.spread(start)[0] > 0
    return (
        bool(smooth) and _puts(inner, model, start, _moneyness_nodes(inner, model, start, 2), _MOST_PANELS) is not None
    )


def by_formula(inner: Contract, model: Model, start: float) -> Callable[[Paths], Vector]:
    assert isinstance(inner, European)
    if inner.expiry == start:
        return lambda paths: inner.payoff(paths) / paths.discount
    times, strike, sign = np.array([start, inner.expiry]), inner.strike, inner.sign
    discount, growth = math.exp(np.diff(model.log_discount(times))[0]), np.diff(model.log_growth(times)[:, 0])[0]
    if model.is_lognormal:
        variance = max(np.diff(model.total_variance(times)[:, 0])[0], 0.0)

        def by_black(paths: Paths) -> Vector:
            logs = paths.logs[-1] + (growth - 0.5 * variance)
            asset, chance = legs(logs, np.full((1, 1), math.sqrt(variance)), np.ones(1), strike, sign)
            return discount * sign * (asset - strike * chance)

        return by_black

    from scipy import ndimage  # slow to import, and few requests need it

    nodes = _moneyness_nodes(inner, model, start, _NODES)
    spline = ndimage.spline_filter(_puts(inner, model, start, nodes, 4 * _MOST_PANELS), mode="mirror")

    def by_table(paths: Paths) -> Vector:
        x = paths.logs[-1, 0] + growth - math.log(strike)
        inside = np.clip(x, nodes[8], nodes[-9])
        states = np.zeros(x.size) if paths.states is None else model.state_position(paths.states[0], start)
        position = [np.minimum(states, len(spline) - 1), (inside - nodes[0]) / (nodes[1] - nodes[0])]
        put = ndimage.map_coordinates(spline, position, mode="mirror", prefilter=False)
        put += np.maximum(-np.expm1(x), 0.0) - np.maximum(-np.expm1(inside), 0.0)
        return np.asarray(discount * strike * np.maximum(put + np.expm1(x) * (sign > 0), 0.0))

    return by_table
