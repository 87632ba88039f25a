"""Each contract on one asset as a payoff, boundaries and events for the solvers.

Each function returns price, delta, gamma and theta. It gets its mesh from `mesh_for(horizon, levels, dates)`, so that
a shifted model is solved on the mesh of the unshifted one.
"""

import math
from functools import partial

import numpy as np

from tests.validation import market, notes
from tests.validation.mesh import Mesh
from tests.validation.solvers import INSTANT, reading_weights, solver

# For vega and rho at level 0, in deviations of the log-spot. It is quartered with each level, so that the one-sided
# difference's error extrapolates with the mesh's. A tiny one would drown in the rounding of a fine mesh.
SHIFT = 0.004
# Midpoint fixings that stand in for a continuous average at level 0. Their error is of second order, like the mesh's.
MIDPOINTS = 6


def positive_part(values):
    """Averaged over each cell, so that the error does not depend on where the kink falls between two nodes."""
    rise = np.abs(np.gradient(values, axis=-1)) + 1e-300
    inside = np.clip(values + rise / 2, 0.0, rise)
    return np.where(values > rise / 2, values, inside**2 / (2 * rise))


def solved(mesh, model, payoff, events=None, **terms):
    equation = solver(mesh, model, **terms)
    return equation.read(equation.march(payoff, events), model["spot"])[0]


def cash(model, expiry):
    """Of 1 paid at expiry."""
    return market.discount(model, expiry) * np.array([1, 0, 0, market.forward(model["rate"], 0, INSTANT)])


def _share(model, fixing, expiry):
    """Of the spot at `fixing`, paid at expiry."""
    spot, paying = model["spot"], market.forward(model["rate"], 0, INSTANT) - market.carry(model, INSTANT) / INSTANT
    return (
        market.discount(model, expiry) * math.exp(market.carry(model, fixing)) * np.array([spot, 1, 0, paying * spot])
    )


def european(contract, model, mesh_for):
    mesh = mesh_for(contract["expiry"], [contract["strike"]], [])
    return solved(mesh, model, market.intrinsic(contract, mesh.spots))


def binary(contract, model, mesh_for):
    mesh = mesh_for(contract["expiry"], [contract["strike"]], [])
    above = mesh.above(contract["strike"])
    paid = mesh.spots if contract.get("pays") == "asset" else contract.get("cash", 1.0)
    return solved(mesh, model, paid * (above if contract["option"] == "call" else 1 - above))


def american(contract, model, mesh_for):
    opening = contract.get("exercise_from", 0.0)
    mesh = mesh_for(contract["expiry"], [contract["strike"]], [opening])
    payoff = market.intrinsic(contract, mesh.spots)
    equation = solver(mesh, model, floor=payoff)

    def close(held):
        equation.floor, equation.exercise_rate = None, 0.0
        return held

    return equation.read(equation.march(payoff, {opening: close}), model["spot"])[0]


def bermudan(contract, model, mesh_for):
    dates = [date for date in market.dates(contract["exercise_dates"], contract["expiry"]) if date < contract["expiry"]]
    mesh = mesh_for(contract["expiry"], [contract["strike"]], dates)
    gain = market.sign(contract) * (mesh.spots - contract["strike"])
    events = dict.fromkeys(dates, lambda held: held + positive_part(gain - held))
    return solved(mesh, model, np.maximum(gain, 0.0), events)


def compound(contract, model, mesh_for):
    inner = contract["inner"]
    mesh = mesh_for(inner["expiry"], [inner["strike"]], [contract["expiry"]])
    events = {contract["expiry"]: lambda held: positive_part(market.sign(contract) * (held - contract["strike"]))}
    return solved(mesh, model, market.intrinsic(inner, mesh.spots), events)


def barrier(contract, model, mesh_for):
    """All from a knock-out whose rebate is paid at the hit, by in-out parity. With no strike, only the rebate."""
    expiry, lower, upper = contract["expiry"], contract.get("lower"), contract.get("upper")
    monitoring, rebate = contract.get("monitoring", "continuous"), contract.get("rebate", 0.0)
    dates = [] if monitoring == "continuous" else market.dates(monitoring, expiry)
    mesh = mesh_for(expiry, [level for level in (contract.get("strike"), lower, upper) if level], dates)
    at_hit = rebate if contract["knock"] == "out" and contract.get("rebate_paid", "hit") == "hit" else 0.0
    vanilla = market.intrinsic(contract, mesh.spots) if "strike" in contract else 0 * mesh.spots
    payoff = vanilla - (rebate - at_hit)
    if dates:
        alive = (mesh.above(lower) if lower else 1.0) - (mesh.above(upper) if upper else 0.0)
        out = solved(mesh, model, payoff, dict.fromkeys(dates, lambda held: alive * held + (1 - alive) * at_hit))
    else:
        equation = solver(mesh, model, lower=lower, upper=upper)
        payoff = np.where(equation.moves, np.interp(equation.spots, mesh.spots, payoff), at_hit)
        out = equation.read(equation.march(payoff), model["spot"])[0]
    if contract["knock"] == "in":
        return solved(mesh, model, vanilla) - out
    return out + (rebate - at_hit) * cash(model, expiry)


def autocallable(contract, model, mesh_for):
    """The value is linear in the coupons owed, so two layers hold it: with none owed, and the worth of each."""
    expiry, coupon, memory = contract["expiry"], contract["coupon"], contract.get("memory", False)
    dates = [*market.dates(contract["observation_dates"], expiry), expiry]
    levels = [contract[name] for name in ("call_level", "coupon_barrier", "knock_in")]
    mesh = mesh_for(expiry, levels, dates)
    called, earned, safe = map(mesh.above, levels)

    def observe(held):
        note, owed = held[0], held[-1] * memory
        note = called + earned * coupon + (1 - called) * note + (1 - earned) * owed
        return np.array([note, earned * coupon + (1 - earned) * owed][: 1 + memory])

    repaid = safe + (1 - safe) * np.minimum(mesh.spots / contract["strike"], 1.0)
    equation = solver(mesh, model)
    layers = equation.read(equation.march([repaid, 0 * repaid], dict.fromkeys(dates, observe)), model["spot"])
    return contract.get("notional", 1.0) * (layers[0] + contract.get("missed_coupons", 0) * layers[-1])


def extreme_so_far(contract, spot):
    """Whether a lookback is on the maximum, and the level beyond which a new extreme adds to what it pays."""
    is_maximum = (contract["option"] == "call") == ("strike" in contract)
    known = [contract.get("running_max" if is_maximum else "running_min"), contract.get("strike"), spot]
    return is_maximum, (max if is_maximum else min)(level for level in known if level)


def lookback_dates(contract):
    """A floating strike never pays less than 0, which is as if the expiry were monitored too."""
    dates = market.dates(contract["monitoring"], contract["expiry"])
    return dates if "strike" in contract else sorted({*dates, contract["expiry"]})


def lookback(contract, model, mesh_for):
    """The value is homogeneous in the spot and its extreme, so one extreme serves for all (Andreasen, 1998)."""
    expiry, spot, strike, sign = contract["expiry"], model["spot"], contract.get("strike"), market.sign(contract)
    is_maximum, extreme = extreme_so_far(contract, spot)
    monitoring = contract.get("monitoring", "continuous")
    dates = [] if monitoring == "continuous" else lookback_dates(contract)
    mesh = mesh_for(expiry, [extreme], dates)
    cut = {} if dates else {"upper" if is_maximum else "lower": extreme, "reflecting": True}
    equation = solver(mesh, model, **cut)
    spots = equation.spots
    beyond = spots > extreme if is_maximum else spots < extreme

    def observe(held):
        return np.where(beyond, held[..., spots == extreme] * spots / extreme, held)

    payoff = sign * (np.full(spots.size, extreme) if strike else spots - extreme)
    found = equation.read(equation.march(payoff, dict.fromkeys(dates, observe)), spot)[0]
    if extreme == spot:
        # The extreme is today's spot, and moves with it.
        found[1:3] = found[0] / spot, 0.0
    return found - sign * (strike or 0.0) * cash(model, expiry)


def fixings(contract, level):
    if contract["fixings"] == "continuous":
        count = MIDPOINTS * 2**level
        return [contract["expiry"] * (step + 0.5) / count for step in range(count)]
    return market.dates(contract["fixings"], contract["expiry"])


def _fixed_strike_asian(contract, model, mesh_for, dates):
    """The put is homogeneous in the spot and the mean that the fixings to come must reach (Andreasen, 1998)."""
    expiry, past = contract["expiry"], contract.get("past_fixings", [])
    count = len(dates) + len(past)
    needed = (count * contract["strike"] - sum(past)) / len(dates)
    mesh = mesh_for(expiry, [needed], dates)
    equation, spots = solver(mesh, model), mesh.spots

    def fix(left, held):
        if left == 1:
            return held * np.maximum(needed - spots, 0.0) / count
        scale = np.maximum((left - spots / needed) / (left - 1), 1e-300)
        return scale * equation.at(held, np.minimum(spots, scale * spots[-1]) / scale)

    events = {date: partial(fix, len(dates) - done) for done, date in enumerate(dates)}
    put = equation.read(equation.march(np.ones(spots.size), events), model["spot"])[0]
    if contract["option"] == "put":
        return put
    return put + sum(_share(model, date, expiry) - needed * cash(model, expiry) for date in dates) / count


def _floating_strike_asian(contract, model, mesh_for, dates):
    """Homogeneous in the spot and the average so far, which is held at today's spot."""
    spot = model["spot"]
    mesh = mesh_for(contract["expiry"], [spot], dates)
    equation, ratios = solver(mesh, model), np.maximum(mesh.spots / spot, 1e-100)

    def new_mean(count):
        return ratios ** (1 / count) if contract.get("average") == "geometric" else 1 + (ratios - 1) / count

    def fix(count, held):
        if count == 1:
            return (held @ reading_weights(mesh.spots, spot)[0])[..., None] * ratios
        return new_mean(count) * equation.at(held, mesh.spots / new_mean(count))

    events = {date: partial(fix, done + 1) for done, date in enumerate(dates)}
    payoff = market.intrinsic(contract | {"strike": spot}, mesh.spots)
    if contract["expiry"] in events:
        # The kink stays on its node, where a spline would ring.
        payoff = market.intrinsic(contract | {"strike": spot * new_mean(len(dates))}, mesh.spots)
        del events[contract["expiry"]]
    return equation.read(equation.march(payoff, events), spot)[0]


def asian(contract, model, mesh_for):
    by_strike = _fixed_strike_asian if "strike" in contract else _floating_strike_asian
    return by_strike(contract, model, mesh_for, contract["fixings"])


CONTRACTS = {
    function.__name__: function
    for function in (european, binary, american, bermudan, compound, barrier, autocallable, lookback, asian)
}
CONTRACTS["note"] = partial(notes.on_one_asset, positive_part)
CONTRACTS["early_average"] = partial(notes.early_average, positive_part)


def figures(contract, model, greeks, level, contracts=CONTRACTS):
    is_continuous_average = contract.get("fixings") == "continuous"
    if contract["type"] == "asian":
        contract = contract | {"fixings": fixings(contract, level)}
    solve = partial(contracts[contract["type"]], contract, mesh_for=partial(Mesh, model, level=level))
    found = dict(zip(("price", "delta", "gamma", "theta"), solve(model), strict=True))
    expiry = contract.get("inner", contract)["expiry"]
    move = SHIFT * market.deviation(model, expiry) / 4**level
    shifts = {
        "vega": (market.with_volatility_shift, move / expiry**0.5),
        "rho": (market.with_rate_shift, move / expiry),
    }
    for name in shifts.keys() & greeks:
        shifted, amount = shifts[name]
        found[name] = (solve(shifted(model, amount))[0] - found["price"]) / amount
    if is_continuous_average:
        # The time that passes is averaged too, which midpoints leave out.
        del found["theta"]
    return found
