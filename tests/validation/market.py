"""A request's curves, schedules and shifts, read as docs/contracts-and-models.md defines them."""

import math

import numpy as np
from scipy.interpolate import CubicSpline


def knots(curve):
    return list(curve["times"]) if isinstance(curve, dict) else []


def accrued(curve, time, power=1):
    """The integral to `time` of the forward rate or, with a power of 2, of the forward variance."""
    if not isinstance(curve, dict):
        return curve**power * time
    times = np.array([0.0, *curve["times"]])
    totals = times * np.array([0.0, *curve["values"]]) ** power
    last_forward = (totals[-1] - totals[-2]) / (times[-1] - times[-2])
    return np.interp(time, times, totals) + last_forward * np.maximum(time - times[-1], 0.0)


def forward(curve, start, end, power=1):
    return (accrued(curve, end, power) - accrued(curve, start, power)) / (end - start)


def dividend_yield(model):
    return model.get("dividend_yield", 0.0)


def growth_rate(model):
    return 0.0 if model.get("is_future") else model.get("quanto", model)["rate"]


def quanto_drag(model):
    """What a unit of volatility takes off the drift."""
    return model["quanto"]["correlation"] * model["quanto"]["fx_volatility"] if "quanto" in model else 0.0


def carry(model, time):
    """Without a quanto's drag."""
    return accrued(growth_rate(model), time) - accrued(dividend_yield(model), time)


def discount(model, time, today=0.0):
    return math.exp(accrued(model["rate"], today) - accrued(model["rate"], time))


def dividends(model):
    return {dividend["time"]: dividend["amount"] for dividend in model.get("dividends", [])}


def breaks(model):
    """The times at which the model's coefficients, or the spot, jump or bend."""
    curves = model.get("rate"), dividend_yield(model), model.get("volatility")
    own = [time for curve in curves for time in knots(curve)] + model.get("surface", {}).get("times", [])
    return own + list(dividends(model)) + [time for asset in model.get("assets", []) for time in breaks(asset)]


def dates(schedule, expiry):
    if isinstance(schedule, dict):
        return [expiry * (step / schedule["count"]) for step in range(1, schedule["count"] + 1)]
    return list(schedule)


def sign(contract):
    return 1.0 if contract["option"] == "call" else -1.0


def intrinsic(contract, level):
    return np.maximum(sign(contract) * (level - contract["strike"]), 0.0)


def mean_jump(jump):
    return math.expm1(jump["log_mean"] + jump["log_std"] ** 2 / 2)


def local_volatility(surface, time, spots):
    if surface["type"] == "cev":
        return surface["sigma"] * np.where(spots > 0, spots, 1.0) ** (surface["beta"] - 1)
    if surface["type"] == "spline":
        period = min(np.searchsorted(surface["times"], time), len(surface["times"]) - 1)
        knots = np.log(surface["spots"][period]) - surface["growth_rates"][period] * (surface["times"][period] - time)
        spline = CubicSpline(knots, np.log(surface["values"][period]), bc_type="clamped")
        return np.exp(spline(np.log(spots + 1e-300).clip(knots[0], knots[-1])))
    row = [np.interp(time, surface["times"], column) for column in zip(*surface["values"], strict=True)]
    return np.interp(spots, surface["spots"], row)


def deviation(model, time):
    """Roughly that of the log-spot's diffusion: a scale for grids, bumps and strikes."""
    match model["type"]:
        case "multi_asset":
            return np.mean([deviation(asset, time) for asset in model["assets"]])
        case "local_vol":
            return float(local_volatility(model["surface"], time / 2, np.array(model["spot"]))) * math.sqrt(time)
        case "heston":
            memory = -math.expm1(-model["kappa"] * time) / model["kappa"]
            return math.sqrt(model["theta"] * time + (model["v0"] - model["theta"]) * memory)
        case "regime_switching":
            return np.mean(model["volatilities"]) * math.sqrt(time)
    return math.sqrt(accrued(model["volatility"], time, 2))


def _shifted(curve, amount):
    return curve | {"values": np.add(curve["values"], amount).tolist()} if isinstance(curve, dict) else curve + amount


def with_rate_shift(model, amount):
    return model | {"rate": _shifted(model["rate"], amount)}


def with_spot_shift(model, amount):
    return model | {"spot": model["spot"] + amount}


def with_volatility_shift(model, amount):
    match model:
        case {"type": "heston"}:
            return model | {"v0": (math.sqrt(model["v0"]) + amount) ** 2}
        case {"type": "regime_switching"}:
            return model | {"volatilities": [volatility + amount for volatility in model["volatilities"]]}
        case {"surface": {"type": "cev"} as cev}:
            return model | {"surface": cev | {"sigma": cev["sigma"] + amount * model["spot"] ** (1 - cev["beta"])}}
        case {"surface": grid}:
            return model | {"surface": _shifted(grid, amount)}
    return model | {"volatility": _shifted(model["volatility"], amount)}
