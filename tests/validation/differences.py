"""Greeks of a smooth pricer by differences of second order, in steps that halve with each level."""

from itertools import combinations_with_replacement

import numpy as np

from tests.validation import market

# The step at level 0, as a share of the scale on which the price changes: small, yet far above the quadrature's noise.
STEP = 0.04


def _shift_asset(model, index, shifted, amount):
    if "assets" not in model:
        return shifted(model, amount)
    return model | {"assets": [shifted(a, amount) if i == index else a for i, a in enumerate(model["assets"])]}


def figures(pricer, contract, model, greeks, level):
    price = pricer(contract, model, level)
    found = {"price": price(model)}
    if set(greeks) <= {"price"}:
        return found
    assets, expiry, step = model.get("assets", [model]), contract["expiry"], STEP / 2**level
    deviations = [min(market.deviation(asset, expiry), 0.25) for asset in assets]
    moves = [step * asset["spot"] * deviation for asset, deviation in zip(assets, deviations, strict=True)]
    found |= {"delta": np.zeros(len(assets)), "vega": np.zeros(len(assets)), "gamma": np.zeros((len(assets),) * 2)}

    def moved(*sides):
        shifted = model
        for index, side in sides:
            shifted = _shift_asset(shifted, index, market.with_spot_shift, side * moves[index])
        return price(shifted)

    def one_sided(function, move):
        return (4 * function(move) - function(2 * move) - 3 * found["price"]) / (2 * move)

    for i, j in combinations_with_replacement(range(len(assets)), 2):
        if i == j:
            up, down = moved((i, 1)), moved((i, -1))
            found["delta"][i] = (up - down) / (2 * moves[i])
            found["gamma"][i, i] = (up - 2 * found["price"] + down) / moves[i] ** 2
            # Upwards only: a flat stretch of total variance has no room below.
            found["vega"][i] = one_sided(
                lambda move, i=i: price(_shift_asset(model, i, market.with_volatility_shift, move)),
                step * deviations[i] / expiry**0.5 / 10,
            )
        else:
            corners = sum(a * b * moved((i, a), (j, b)) for a in (1, -1) for b in (1, -1))
            found["gamma"][i, j] = found["gamma"][j, i] = corners / (4 * moves[i] * moves[j])
    found["rho"] = one_sided(
        lambda move: price(market.with_rate_shift(model, move)), step * min(deviations) / expiry / 4
    )
    if contract.get("fixings") != "continuous":
        schedule = contract.get("fixings") or contract.get("observation_dates") or contract.get("exercise_dates", [])
        first_date = min([expiry, *market.breaks(model), *market.dates(schedule, expiry)])
        found["theta"] = one_sided(lambda time: price(model, time), step * first_date / 4)
    return found if "assets" in model else {name: np.squeeze(value) for name, value in found.items()}
