"""How often an interval holds a value from outside the simulation. Tests run a little of it, and a benchmark all."""

import json
from pathlib import Path

import numpy as np

import pricing
from tests.support import oracle
from tests.support.requests import BLACK_SCHOLES, CEV, GREEKS, HESTON, MERTON, REGIMES, option, request


def _figures(pattern):
    files = sorted(Path(__file__).parent.parent.glob(f"figures/{pattern}.json"))
    return {case["id"]: case for file in files for case in json.loads(file.read_text())}


FIGURES, HARSH, EVERYDAY = _figures("*"), _figures("hard/harsh"), _figures("hard/everyday")
SAMPLINGS = ("auto", "pseudo", "stratified", "latin_hypercube")


def _published(name):
    return FIGURES[name]["request"] | {"method": {}}, FIGURES[name]["expected"]


def _by_formula(contract, model=BLACK_SCHOLES):
    return request(contract, model), pricing.price(request(contract, model, type="analytic"))["estimate"]


def families():
    """Contracts without step bias, and one with."""
    names = [
        "call",
        "binary-cash",
        "asian-with-spot-100",
        "asian-continuous-5",
        "barrier-up-out",
    ]
    names += ["barrier-discrete", "exchange", "basket"]
    return {name: _published(name) for name in names} | {
        "far-out-of-the-money": _by_formula(option("european", strike=250)),
        "deep-in-the-money": _by_formula(option("european", strike=55)),
        "double-barrier-rebate": _by_formula(option("barrier", knock="out", lower=80, upper=130, rebate=2)),
        "lookback": _by_formula(option("lookback")),
        "compound": _by_formula(option("compound", strike=5, expiry=0.5, inner=option("european"))),
        "rainbow-max": _by_formula(*(FIGURES["rainbow-max"]["request"][part] for part in ("contract", "model"))),
        "merton": _by_formula(option("european"), MERTON),
        "regimes": _by_formula(option("european"), REGIMES),
    }


def biased():
    """Runs whose interval must also take in a bias or a gap."""
    call, put, american = option("european"), option("european", "put", 105, 2), option("american", "put")
    barrier = option("barrier", knock="out", lower=85)
    turning = [HARSH["heston-step-bias-1"]["request"][part] for part in ("contract", "model")]
    slow = option("european", strike=105, expiry=2), turning[1] | {"kappa": 0.5, "xi": 0.8}
    heston, cev, black_scholes = (
        oracle.heston(call, HESTON),
        oracle.cev(put, CEV),
        FIGURES["multilevel-euler"]["expected"],
    )
    return {
        "heston": (request(call, HESTON, rel_tolerance=2e-3), heston),
        "heston, bias that turns round": (request(*turning), HARSH["heston-step-bias-1"]["expected"]),
        "the same by qe": (request(*turning, scheme="qe"), HARSH["heston-step-bias-1"]["expected"]),
        "heston, slow reversion": (request(*slow), oracle.heston(*slow)),
        "heston barrier": (
            EVERYDAY["heston-up-out"]["request"] | {"method": {"rel_tolerance": 0.01}},
            EVERYDAY["heston-up-out"]["expected"],
        ),
        "heston, 8 steps": (request(call, HESTON, steps=8, paths=32_768), heston),
        "cev": (request(put, CEV), cev),
        "euler, 4 steps": (request(call, scheme="euler", steps=4, paths=16_384), black_scholes),
        "multilevel euler": (request(call, type="multilevel", scheme="euler", abs_tolerance=0.05), black_scholes),
        "multilevel barrier": (
            request(barrier, type="multilevel", scheme="milstein", abs_tolerance=0.05),
            _by_formula(barrier)[1],
        ),
        "multilevel heston": (request(call, HESTON, type="multilevel", abs_tolerance=0.08), heston),
        "american": (request(american, rel_tolerance=5e-3), oracle.american(american, BLACK_SCHOLES)),
        "bermudan": (
            request(*(FIGURES["multilevel-bermudan-20"]["request"][p] for p in ("contract", "model"))),
            2.717378961,
        ),
    }


def with_greeks():
    cases = {
        "european": request(option("european"), greeks=GREEKS),
        "european, likelihood ratio": request(
            option("european"), greeks=GREEKS, greeks_by="likelihood_ratio", paths=8_192
        ),
        "european, pseudo": request(option("european"), greeks=GREEKS, sampling="pseudo", paths=8_192),
        "binary": request(option("binary", strike=105), greeks=GREEKS),
        "binary, bump": request(
            option("binary", strike=105), greeks=GREEKS, greeks_by="bump", variance_reduction=[], paths=16_384
        ),
        "barrier": request(option("barrier", knock="out", upper=130), greeks=GREEKS),
        "lookback": request(option("lookback", strike=110), greeks=GREEKS),
        "geometric asian": request(
            option("asian", fixings={"count": 12}, average="geometric"), greeks=GREEKS, paths=8_192
        ),
        "merton": request(option("european"), MERTON, greeks=GREEKS, paths=8_192),
    }
    exact = {name: pricing.price(body | {"method": {"type": "analytic"}})["greeks"] for name, body in cases.items()}
    return {name: (body, {greek: exact[name][greek]["estimate"] for greek in GREEKS}) for name, body in cases.items()}


def _runs(body, seeds, **method):
    return (pricing.price(body | {"method": body.get("method", {}) | method | {"seed": seed}}) for seed in range(seeds))


def coverage(body, expected, seeds, **method):
    """The share of intervals that hold, and their mean half-width as a share of the value."""
    ends = np.array(
        [[run["confidence_interval"][end] for end in ("lower", "upper")] for run in _runs(body, seeds, **method)]
    )
    return np.mean((ends[:, 0] <= expected) & (expected <= ends[:, 1])), np.mean(np.diff(ends)) / 2 / expected


def greek_coverage(body, expected, seeds):
    """For each Greek, the share of runs that are within two standard errors."""
    runs = [run["greeks"] for run in _runs(body, seeds)]
    return {
        name: np.mean([abs(run[name]["estimate"] - value) <= 2 * run[name]["standard_error"] for run in runs])
        for name, value in expected.items()
    }
