"""Every contract × model × method gives a price or says what can be used, and prices obey the parities."""

import json
import math
from itertools import product
from pathlib import Path
from typing import get_args

import numpy as np
import pytest

import pricing
from pricing.contracts import AnyContract
from pricing.models import AnyModel
from tests.support.requests import (
    BLACK_SCHOLES,
    CEV,
    GREEKS,
    HESTON,
    JUMPS,
    MERTON,
    RATES,
    REGIMES,
    VARIANCE,
    assert_close,
    assets,
    basket,
    digits,
    half_width,
    option,
    price,
    request,
    script,
    warning_codes,
)

QUARTERS = [0.25, 0.5, 0.75, 1]
SMILE = {"times": [0.5, 1], "values": [[0.25, 0.2, 0.19], [0.24, 0.21, 0.2]]}
MODELS = {
    "black_scholes": BLACK_SCHOLES,
    "curves": BLACK_SCHOLES | {name: {"times": [0.4, 2], "values": [0.1, 0.15]} for name in ("rate", "volatility")},
    "dividends": BLACK_SCHOLES | {"dividends": [{"time": 0.5, "amount": 3}, {"time": 0.6, "amount": 1}]},
    "still": BLACK_SCHOLES | {"volatility": 0},
    "merton": MERTON,
    "cev": CEV | {"rate": 0.04},
    "local_grid": CEV
    | {"surface": {"type": "grid", "spots": [80, 100, 120], **SMILE}, "dividends": [{"time": 0.5, "amount": 2}]},
    "implied": CEV | {"rate": 0.02, "surface": {"type": "implied", "strikes": [80, 100, 120], **SMILE}},
    "heston": HESTON,
    "bates": HESTON | {"jumps": JUMPS, "dividends": [{"time": 1, "amount": 2}]},
    "regimes": REGIMES,
    "basket": assets(3),
    "worst": assets(2, dividend_yield=0.03),
    "mixed": assets(2) | {"assets": [{name: own[name] for name in own if name != "rate"} for own in (CEV, MERTON)]},
    "levered": CEV | VARIANCE | {"rate": 0.04, "dividends": [{"time": 0.5, "amount": 2}]},
    "rates": MERTON | {"rate_model": RATES, "dividends": [{"time": 0.5, "amount": 2}]},
    "given": {
        "type": "given_paths",
        "spot": 100,
        "rate": 0.05,
        "times": QUARTERS,
        "values": [[90 + 3 * p + (-2) ** t for t in range(4)] for p in range(9)],
    },
}
UNDERLYINGS = {"basket": basket(0.5, 0.3, 0.2), "worst": {"type": "min"}, "mixed": {"type": "min"}}
CONTRACTS = {
    "european": option("european"),
    "binary": option("binary", pays="asset"),
    "asian": option("asian", fixings=[0, *QUARTERS], past_fixings=[98]),
    "asian_continuous": option("asian", "put", None, fixings="continuous", strike_type="floating", average="geometric"),
    "barrier": option(
        "barrier", knock="out", lower=80, upper=[{"until": 0.5, "level": 130}, {"until": 1, "level": 150}], rebate=1
    ),
    "barrier_discrete": option("barrier", "put", knock="in", lower=90, monitoring={"count": 4}),
    "lookback": option("lookback", running_max=104),
    "compound": option("compound", strike=3, expiry=0.5, inner=option("european")),
    "autocallable": {
        "type": "autocallable",
        "expiry": 1,
        "observation_dates": QUARTERS,
        "notional": 100,
        "call_level": 105,
        "coupon": 0.02,
        "knock_in": 80,
        "strike": 100,
    },
    "script": script("if spot < 90:\n    stop()\npay(min(spot - 85, 20))", QUARTERS),
    "bermudan": option("bermudan", "put", exercise_dates=QUARTERS),
    "american": option("american", "put"),
}
SMALL_FIT = {"training_paths": 2_048, "degree": 3}
METHODS = {
    "auto": {"paths": 2_048},
    "plain": {"paths": 1_000, "sampling": "pseudo", "variance_reduction": []},
    "stratified": {"paths": 1_024, "sampling": "stratified", "variance_reduction": ["antithetic", "control_variate"]},
    "importance": {"paths": 1_024, "sampling": "latin_hypercube", "variance_reduction": ["importance_sampling"]},
    "conditioning": {"paths": 1_024, "variance_reduction": ["conditioning", "control_variate"], "construction": "pca"},
    "euler": {"paths": 1_024, "scheme": "euler", "steps": 9},
    "milstein": {"paths": 1_024, "scheme": "milstein"},
    "multilevel": {"type": "multilevel", "abs_tolerance": 1},
    "analytic": {"type": "analytic"},
    "finite_difference": {"type": "finite_difference", "abs_tolerance": 0.1},
    "binomial": {"type": "binomial", "abs_tolerance": 0.1},
}
ESTIMATORS = ("pathwise", "likelihood_ratio", "bump")
# By method or estimator, and then by contract: the models under which it is accepted, or "all". A method that the table
# leaves out is always accepted. So a change that refuses more, or accepts more, must say so there.
ACCEPTED = json.loads((Path(__file__).parents[1] / "fixtures" / "accepted_methods.json").read_text())
# Errors are judged as a share of the price plus this, since some of the contracts are worth next to nothing.
SMALL_PRICE = 0.3
# Each Greek times its typical move is a change in the price.
TYPICAL_MOVES = {"delta": 10, "gamma": 10**2 / 2, "vega": 0.05, "rho": 0.02, "theta": 1 / 12}


def on(model, contract):
    return contract | {"underlying": UNDERLYINGS.get(model)}, MODELS[model]


def attempt(contract, model, greeks=(), **method):
    if contract["type"] in ("american", "bermudan") and method.get("type", "monte_carlo") in (
        "monte_carlo",
        "multilevel",
    ):
        method["exercise"] = SMALL_FIT | ({"dates": 16} if contract["type"] == "american" else {})
    try:
        return price(contract, model, greeks, **method)
    except pricing.RequestError as error:
        [fault] = error.errors
        assert fault.pointer.startswith(("/method/", "/model/", "/greeks"))
        assert any(word in fault.detail.lower() for word in ("use", "drop", "has the schemes")), fault
        return None


def is_accepted(method, contract, model):
    models = ACCEPTED[method].get(contract, []) if method in ACCEPTED else "all"
    return models == "all" or model in models


def test_the_suite_has_every_contract_and_model():
    for union, listed in ((AnyContract, CONTRACTS), (AnyModel, MODELS)):
        kinds = {get_args(member.model_fields["type"].annotation)[0] for member in get_args(get_args(union)[0])}
        assert kinds == {entry["type"] for entry in listed.values()}


# Two assets tie for the worst on a fixing today, or a put with no volatility is at the money.
ON_A_KINK = [("asian", "worst"), ("asian", "mixed"), ("american", "still")]
REFUSED = ["given", ("compound", "rates")]


def cells(offset, without=()):
    """An eighth of them are run every time, among them every contract and every model."""
    pairs = (
        (i + j + offset, contract, model) for i, contract in enumerate(CONTRACTS) for j, model in enumerate(MODELS)
    )
    chosen = [
        pytest.param(*pair, marks=[pytest.mark.long] * bool(k % 8))
        for k, *pair in pairs
        if pair[1] not in without and tuple(pair) not in without
    ]
    return pytest.mark.parametrize(("contract", "model"), chosen)


@cells(0)
def test_methods_agree_or_say_what_can_be_used(contract, model):
    terms = on(model, CONTRACTS[contract])
    results = {name: attempt(*terms, **method) for name, method in METHODS.items()}
    if model in REFUSED or (contract, model) in REFUSED:
        assert not any(results.values())
        return
    priced = {name: result for name, result in results.items() if result}
    assert list(priced) == [name for name in METHODS if is_accepted(name, contract, model)]
    # The others keep to one coarse grid, whose bias is in their intervals. This one removes it.
    reference = attempt(*terms, rel_tolerance=0.02, abs_tolerance=0.02)
    size = reference["estimate"] + SMALL_PRICE
    assert half_width(reference) < 0.1 * size
    for name, result in priced.items():
        json.dumps(result, allow_nan=False)
        assert result["standard_error"] < 0.12 * size, name
        assert half_width(result) < size / 3, name
        miss = abs(result["estimate"] - reference["estimate"])
        assert miss <= 2 * (half_width(result) + half_width(reference)) + 1e-9, name
    resolved = priced["auto"]["diagnostics"]["method"]
    assert "auto" not in json.dumps(resolved)
    assert digits(price(*terms, **resolved)) == digits(priced["auto"])


@cells(1, without=REFUSED)
def test_greeks_agree_or_say_what_can_be_used(contract, model):
    terms = on(model, CONTRACTS[contract])
    others = () if contract in ("american", "bermudan") else ESTIMATORS
    results = {
        way: result for way in ("auto", *others) if (result := attempt(*terms, GREEKS, paths=1_024, greeks_by=way))
    }
    assert list(results) == ["auto", *(way for way in others if is_accepted(way, contract, model))]
    first = results["auto"]
    assert list(first["greeks"]) == GREEKS
    # On a kink delta, gamma and theta do not exist, and the answer must say so.
    is_on_a_kink = (contract, model) in ON_A_KINK
    assert ("greek_undefined" in warning_codes(first)) == is_on_a_kink
    for (way, result), name in product(results.items(), ("vega", "rho") if is_on_a_kink else GREEKS):
        one, other = first["greeks"][name], result["greeks"][name]
        errors = np.add(one["standard_error"], other["standard_error"])
        assert np.all(abs(np.subtract(one["estimate"], other["estimate"])) <= 4 * errors + 1e-5), (way, name)
        effect = np.max(other["standard_error"]) * TYPICAL_MOVES[name]
        assert effect < (0.6 if name == "gamma" else 0.3) * (first["estimate"] + SMALL_PRICE), (way, name)


@cells(2, without=REFUSED)
def test_the_slope_in_a_spot_is_delta(contract, model):
    # An extreme of several assets has a bias of half order, which on the default grid would swamp both errors.
    steps = {"steps": 64} if (contract, model) == ("lookback", "mixed") else {}
    is_on_a_kink = (contract, model) in ON_A_KINK
    contract, model = on(model, CONTRACTS[contract])
    exercise = {"american": SMALL_FIT | {"dates": 16}, "bermudan": SMALL_FIT}.get(contract["type"])
    method = {"paths": 1_024 if exercise else 4_096, "exercise": exercise} | steps
    pointer = "/model/assets/0/spot" if "assets" in model else "/model/spot"
    result = pricing.price(request(contract, model, ["delta"], **method) | {"sensitivities": [pointer]})
    [slope] = result["sensitivities"]
    delta = {name: np.ravel(entries)[0] for name, entries in result["greeks"]["delta"].items()}
    errors = slope["standard_error"] + delta["standard_error"]
    assert abs(slope["estimate"] - delta["estimate"]) <= 4 * errors
    assert "sensitivity_undefined" in warning_codes(result) if is_on_a_kink else errors < 0.25


FORWARDS = dict.fromkeys(("black_scholes", "curves", "merton", "cev", "implied", "heston", "regimes", "basket"), 100)
FORWARDS |= {
    "dividends": 100 - 3 * math.exp(-0.025) - math.exp(-0.03),
    "local_grid": 98,
    "levered": 100 - 2 * math.exp(-0.02),
    "bates": 100 - 2 * math.exp(-0.05),
}


@pytest.mark.parametrize("model", FORWARDS)
def test_the_discounted_spot_is_a_martingale(model):
    assert_close(
        price(*on(model, option("european", strike=0)), paths=65_536, variance_reduction=[]), FORWARDS[model], sharp=0.3
    )


@pytest.mark.parametrize("model", FORWARDS)
def test_put_call_parity(model):
    call, put = (price(*on(model, option("european", side)), abs_tolerance=0.02) for side in ("call", "put"))
    bond = price(*on(model, option("binary", strike=-1, cash=100)), paths=64)["estimate"]
    assert max(half_width(call), half_width(put)) <= 0.02
    assert call["estimate"] - put["estimate"] == pytest.approx(FORWARDS[model] - bond, abs=0.06)


@pytest.mark.long
@pytest.mark.parametrize("model", [*FORWARDS, "worst"])
@pytest.mark.parametrize("monitoring", ["continuous", QUARTERS])
def test_in_out_parity(model, monitoring):
    barriers = [option("barrier", knock=knock, lower=85, upper=140, monitoring=monitoring) for knock in ("in", "out")]
    knock_in, knock_out, plain = (
        price(*on(model, terms), abs_tolerance=0.08) for terms in (*barriers, option("european"))
    )
    assert max(map(half_width, (knock_in, knock_out, plain))) <= 0.08
    assert knock_in["estimate"] + knock_out["estimate"] == pytest.approx(plain["estimate"], abs=0.25)
