"""Books on one named market. Trades alone, formulas and differences of formulas are the references."""

import math

import numpy as np
import pytest

import pricing
from pricing.estimation.run import Run
from pricing.market.local_fit import fit_to
from service.work import answer
from tests.core.test_portfolio import book
from tests.support import oracle
from tests.support.requests import BLACK_SCHOLES, CEV, HESTON, MERTON, basket, formula, half_width, option, script
from tests.support.smiles import index_quotes

LISTED = [
    {"name": "A", "spot": 100, "volatility": 0.2, "dividend_yield": 0.01},
    {"name": "B", "spot": 50, "volatility": 0.35},
    {"name": "C", "spot": 200, "volatility": 0.25, "dividend_yield": 0.03},
]
MARKET = {
    "type": "multi_asset",
    "rate": 0.03,
    "assets": LISTED,
    "correlation": [[1, 0.2, 0.7], [0.2, 1, -0.1], [0.7, -0.1, 1]],
}


def named(name, model):
    return {field: value for field, value in model.items() if field != "rate"} | {"name": name}


SKEWED = named("A", CEV | {"dividends": [{"time": 0.3, "amount": 2}]})
QUOTED = {
    "name": "A",
    "type": "local_vol",
    "spot": 100,
    "surface": {"type": "implied"} | index_quotes([1], [80, 100, 120]),
}


def part(market, names):
    places = [[asset["name"] for asset in market["assets"]].index(name) for name in names]
    matrix = np.array(market["correlation"])[np.ix_(places, places)].tolist()
    return market | {"assets": [market["assets"][place] for place in places], "correlation": matrix}


def spot_of(market, name):
    return part(market, [name])["assets"][0]["spot"]


def note(market, names, expiry=1, quantity=1):
    events = [
        {"dates": {"count": round(8 * expiry)}, "do": "hit = hit or min(spots / initial) < 0.8"},
        {
            "dates": {"count": 2},
            "do": "pay(3)\nif spots[0] > 1.05 * initial[0]:\n  pay(100)\n  stop()",
            "paid_after": 0.1,
        },
        {"dates": [expiry], "do": "pay(100 * min(min(spots / initial), 1) if hit else 100)"},
    ]
    terms = {"parameters": {"initial": [spot_of(market, name) for name in names]}, "state": {"hit": False}}
    return {"contract": script("", expiry=expiry, events=events, **terms), "assets": names, "quantity": quantity}


def exchange(first, second, quantity=1, expiry=1):
    weights = basket(100 / spot_of(MARKET, first), -100 / spot_of(MARKET, second))
    return {
        "contract": option("european", strike=0, expiry=expiry, underlying=weights),
        "assets": [first, second],
        "quantity": quantity,
    }


def by_formulas(trades, market):
    return sum(own.get("quantity", 1) * formula(own["contract"], part(market, own["assets"])) for own in trades)


def is_near(found, expected, error=0.0, sharp=math.inf):
    return (
        abs(found["estimate"] - expected) <= 4 * math.hypot(found["standard_error"], error)
        and found["standard_error"] < sharp
    )


def sharing(found):
    return ["shared_by" in own["result"]["diagnostics"] for own in found["trades"]]


def alone(trade, market):
    """Its result, with sensitivities by the names of the assets."""
    body = {"contract": trade["contract"], "model": part(market, trade["assets"]), "sensitivities": ["/model"]}
    result = pricing.price(body | {"method": {"seed": 1, "rel_tolerance": 3e-3}})
    return result | {"sensitivities": by_name(result["sensitivities"], trade["assets"])}


def by_name(sensitivities, names):
    def key(pointer):
        kind, *parts = pointer.split("/")[2:]
        count = {"assets": 1, "correlation": 2}.get(kind, 0)
        return kind, *sorted(names[int(place)] for place in parts[:count]), *parts[count:]

    return {key(own["input"]): own for own in sensitivities}


@pytest.mark.parametrize(
    "first",
    [
        LISTED[0],
        SKEWED,
        *(pytest.param(own, marks=pytest.mark.long) for own in (QUOTED, named("A", MERTON), named("A", HESTON))),
    ],
    ids=["lognormal", "skewed", "quoted", "merton", "heston"],
)
def test_a_book_is_the_sum_of_its_trades_priced_alone(first):
    market = MARKET | {"assets": [first, *LISTED[1:]]}
    terms = (["C", "A"], 1, 2), (["A", "B", "C"], 1, -1), (["B", "A"], 0.5, 1), (["A", "C"], 1, 0.5)
    trades = [note(market, *own) for own in terms]
    trades += [{"contract": option("barrier", "put", 50, knock="out", lower=35), "assets": ["B"], "quantity": 3}]
    found = book(trades, model=market, sensitivities=["/model"], method={"rel_tolerance": 3e-3})
    assert sharing(found) == [True] * 4 + [False]
    singles = [alone(trade, market) for trade in trades]
    for own, single in zip(found["trades"], singles, strict=True):
        assert is_near(own["result"], single["estimate"], single["standard_error"], sharp=2e-3 * single["estimate"])
        for flow, other in zip(own["result"].get("cash_flows", ()), single.get("cash_flows", ()), strict=True):
            assert is_near(flow, other["estimate"], other["standard_error"], sharp=2.5)
    slopes = by_name(found["total"]["sensitivities"], "ABC")
    for key, total in slopes.items():
        parts = [
            (t["quantity"], own["sensitivities"][key])
            for t, own in zip(trades, singles, strict=True)
            if key in own["sensitivities"]
        ]
        expected, error = (
            sum(q * own["estimate"] for q, own in parts),
            sum(abs(q) * own["standard_error"] for q, own in parts),
        )
        assert is_near(total, expected, error), key
        assert key[-1] != "spot" or total["standard_error"] < 1.5 * error, key


@pytest.mark.long
@pytest.mark.parametrize("copies", [1, 5])
def test_sensitivities_and_scenarios_against_formulas(copies):
    trades = [exchange(*own, expiry=1 + k / 4) for own in (("C", "A", 2), ("A", "B", -1)) for k in range(copies)]
    scenarios = [
        {"spot_shift": 0.05, "volatility_shift": 0.02, "shifts": {"C": {"spot_shift": -0.1}}},
        {"correlation_shift": 0.1, "rate_shift": 0.01},
    ]
    found = book(
        trades, model=MARKET, sensitivities=["/model/correlation", "/model/assets/2/spot"], scenarios=scenarios
    )
    assert any(sharing(found)) == (copies > 1)
    today = by_formulas(trades, MARKET)

    def change(**changes):
        return by_formulas(trades, MARKET | changes) - today

    def with_pair(i, j, amount):
        matrix = np.array(MARKET["correlation"], float)
        matrix[[i, j], [j, i]] += amount
        return matrix.tolist()

    slopes = {own["input"]: own for own in found["total"]["sensitivities"]}
    for i, j in ((0, 1), (0, 2)):
        expected = change(correlation=with_pair(i, j, 1e-5)) / 1e-5
        assert is_near(slopes[f"/model/correlation/{i}/{j}"], expected, sharp=0.03 * abs(expected))
    assert (slopes["/model/correlation/1/2"]["estimate"], slopes["/model/correlation/1/2"]["standard_error"]) == (0, 0)
    expected = change(assets=[*LISTED[:2], LISTED[2] | {"spot": 200.001}]) / 0.001
    assert is_near(slopes["/model/assets/2/spot"], expected, sharp=0.02 * expected)
    moved = [
        own | {"spot": own["spot"] * size, "volatility": own["volatility"] + 0.02}
        for own, size in zip(LISTED, (1.05, 1.05, 0.9), strict=True)
    ]
    raised = np.minimum(np.array(MARKET["correlation"]) + 0.1, 1).tolist()
    for scenario, expected in zip(
        found["scenarios"], (change(assets=moved), change(correlation=raised, rate=0.04)), strict=True
    ):
        assert is_near(scenario["pnl"], expected, sharp=0.01 * abs(expected))


def test_total_greeks_are_by_the_markets_assets():
    trades = [exchange("C", "A"), {"contract": option("european", strike=50), "assets": ["B"], "quantity": -2}]
    greeks = book(trades, model=MARKET, greeks=["delta", "gamma", "rho"], method={"type": "analytic"})["total"][
        "greeks"
    ]
    first, second = (
        pricing.price(
            {
                "contract": own["contract"],
                "model": part(MARKET, own["assets"]),
                "greeks": list(greeks),
                "method": {"type": "analytic"},
            }
        )["greeks"]
        for own in trades
    )
    (by_c, by_a), gamma = first["delta"]["estimate"], np.array(greeks["gamma"]["estimate"])
    assert greeks["delta"]["estimate"] == pytest.approx([by_a, -2 * second["delta"]["estimate"], by_c])
    assert gamma[np.ix_([2, 0], [2, 0])] == pytest.approx(np.array(first["gamma"]["estimate"]))
    assert gamma[1] == pytest.approx([0, -2 * second["gamma"]["estimate"], 0])
    assert greeks["rho"]["estimate"] == pytest.approx(first["rho"]["estimate"] - 2 * second["rho"]["estimate"])


@pytest.mark.long
def test_the_error_of_a_total_greek_counts_covariance():
    spread = [{"contract": option("european")}, {"contract": option("european", strike=101), "quantity": -1}]
    method = {"sampling": "pseudo", "variance_reduction": [], "paths": 8_192}
    runs = [book(spread, greeks=["vega"], method=method | {"seed": seed}) for seed in range(100)]
    expected = book(spread, greeks=["vega"], method={"type": "analytic"})["total"]["greeks"]["vega"]["estimate"]
    vegas = [run["total"]["greeks"]["vega"] for run in runs]
    misses = [(own["estimate"] - expected) / own["standard_error"] for own in vegas]
    assert 0.25 < math.sqrt(np.mean(np.square(misses))) < 1.2
    assert vegas[0]["standard_error"] < 0.25 * runs[0]["trades"][0]["result"]["greeks"]["vega"]["standard_error"]


@pytest.mark.long
def test_intervals_on_shared_paths_hold_as_often_as_they_claim():
    strikes = np.linspace(85, 115, 12).tolist()
    trades = [{"contract": option("european", strike=k, expiry=0.25 * (1 + at % 4))} for at, k in enumerate(strikes)]
    truths = [oracle.cev(own["contract"], CEV) for own in trades]
    moved = sum(oracle.cev(own["contract"], CEV | {"spot": 95}) for own in trades) - sum(truths)
    held = []
    for seed in range(20):
        found = book(trades, model=CEV, method={"seed": seed, "rel_tolerance": 0.01}, scenarios=[{"spot_shift": -0.05}])
        assert all(sharing(found))
        figures = [*(own["result"] for own in found["trades"]), found["total"], found["scenarios"][0]["pnl"]]
        pairs = zip(figures, [*truths, sum(truths), moved], strict=True)
        held.append([abs(own["estimate"] - truth) <= half_width(own) < 0.012 * abs(truth) for own, truth in pairs])
    assert np.mean(held) > 0.92 and np.mean(held, axis=0).min() >= 0.8


def test_each_asset_is_fitted_once(monkeypatch):
    fitted = []
    monkeypatch.setattr("pricing.models.surface_model.fit_to", lambda *given: fitted.append(1) or fit_to(*given))
    unused = QUOTED | {"name": "unused", "spot": 101}
    market = MARKET | {"assets": [QUOTED, LISTED[1], unused]}
    trades = [
        note(market, ["A", "B"]),
        note(market, ["B", "A"]),
        {"contract": option("american", "put"), "assets": ["A"]},
    ]
    found = book(trades, model=market, method={"rel_tolerance": 0.02})
    assert (len(fitted), found["total"]["left_out"]) == (1, [])


def test_a_bad_trade_or_asset_is_named_and_spoils_nothing():
    unfit = QUOTED | {"name": "C", "dividends": [{"time": 0.5, "amount": 500}]}
    market = MARKET | {"assets": [*LISTED[:2], unfit]}
    good = [note(market, names) for names in (["A", "B"], ["B", "A"])]
    faulty = good[0] | {"contract": script("pay(log(spots[0] - 70))", {"count": 8})}
    bad = [faulty, good[0] | {"assets": ["A", "b"]}, good[0] | {"assets": ["A", "A"]}, note(market, ["C", "A"])]
    found = book([*good, *bad], model=market, sensitivities=["/model/assets/0/spot"], method={"rel_tolerance": 0.01})
    pointers = [own["error"]["errors"][0]["pointer"] for own in found["trades"][2:]]
    assert pointers[:3] == ["/trades/2/contract/events/0/do", "/trades/3/assets/1", "/trades/4/assets/1"]
    assert pointers[3].startswith("/model/assets/2/")
    assert "Did you mean `B`?" in found["trades"][3]["error"]["detail"]
    assert found["total"]["left_out"] == [2, 3, 4, 5]
    assert found["total"]["estimate"] == pytest.approx(sum(own["result"]["estimate"] for own in found["trades"][:2]))


def test_a_trade_that_fails_in_a_scenario_is_left_out_of_that_alone():
    trades = [{"contract": option("european", strike=k)} for k in range(90, 110, 2)]
    found = book(
        [*trades, {"contract": script("pay(log(spot - 10))")}], scenarios=[{"spot_shift": s} for s in (-0.8, 0.1)]
    )
    assert [own["left_out"] for own in found["scenarios"]] == [[10], []]
    expected = sum(formula(own["contract"], BLACK_SCHOLES | {"spot": 20}) - formula(own["contract"]) for own in trades)
    assert is_near(found["scenarios"][0]["pnl"], expected, sharp=0.2)


def test_correlations_that_are_no_longer_valid_are_repaired():
    found = book([exchange("C", "A")], model=MARKET, scenarios=[{"correlation_shift": s} for s in (-0.1, -1.2)])
    assert [[own["code"] for own in scenario["warnings"]] for scenario in found["scenarios"]] == [
        [],
        ["correlation_repaired"],
    ]
    assert 0 < found["scenarios"][0]["pnl"]["estimate"] < found["scenarios"][1]["pnl"]["estimate"]


@pytest.mark.parametrize(("copies", "shift"), [(1, 1e-4), (1, 1e-5), (10, 1e-5), (10, 1e-4), (10, 1e-3)])
def test_a_move_so_small_that_no_path_may_cross_a_digitals_strike(copies, shift):
    digitals = [option("binary", cash=100 + number) for number in range(copies)]
    contracts = digitals + [option("european", strike=97 + number) for number in range(copies - 1)]
    moved = BLACK_SCHOLES | {"rate": BLACK_SCHOLES["rate"] + shift}
    expected = sum(formula(own, moved) - formula(own, BLACK_SCHOLES) for own in contracts)
    for seed in range(6):
        method = {"seed": seed, "rel_tolerance": 0.01}
        found = book([{"contract": own} for own in contracts], scenarios=[{"rate_shift": shift}], method=method)
        assert all(sharing(found)) == (copies > 1)
        assert is_near(found["scenarios"][0]["pnl"], expected, sharp=0.005 * found["total"]["estimate"])


def test_a_shift_that_looks_like_a_percentage_gets_a_warning():
    scenarios = [
        {"shifts": {"A": {"spot_shift": 10}}},
        {"volatility_shift": -5},
        {"rate_shift": 0.25},
        {"spot_shift": 0.5},
    ]
    found = book([exchange("C", "A")], model=MARKET, scenarios=scenarios, method={"type": "analytic"})["scenarios"]
    codes = [[warning["code"] for warning in scenario["warnings"]] for scenario in found]
    assert codes == [["percentage"], ["percentage", "volatility_floored"], ["percentage"], []]
    assert found[1]["warnings"][0]["message"].endswith("If you meant -5%, send -0.05.")


def test_a_slope_that_one_trade_does_not_have_is_left_out_of_the_total():
    market = MARKET | {"correlation": [[1, 0.5, 0.5], [0.5, 1, 1], [0.5, 1, 1]]}
    trades = [exchange("A", "B"), note(market, ["A", "B", "C"])]
    found = book(trades, model=market, sensitivities=["/model/correlation", "/model/rate"])
    assert [own["input"] for own in found["total"]["sensitivities"]] == ["/model/rate"]


def test_trades_with_and_without_conditions_share_a_reverse_pass():
    kinds = {
        "asian": {"fixings": {"count": 12}},
        "barrier": {"knock": "out", "upper": 130, "monitoring": {"count": 12}},
    }
    trades = [{"contract": option(kind, strike=strike, **own)} for kind, own in kinds.items() for strike in (90, 95)]
    assert all(sharing(book(trades, sensitivities=["/model/spot"], method={"rel_tolerance": 0.02})))


def test_a_trade_with_its_own_model_says_that_it_has_no_part_in_the_sensitivities():
    own = {"contract": option("european"), "model": BLACK_SCHOLES | {"spot": 90}}
    found = book([own], sensitivities=["/model/spot"])
    assert found["total"]["sensitivities"][0]["estimate"] == 0
    assert [notice["code"] for notice in found["trades"][0]["result"]["diagnostics"]["warnings"]] == ["own_model"]


def test_500_assets_and_1000_scenarios():
    market = MARKET | {"assets": [LISTED[0] | {"name": f"N{k}"} for k in range(500)], "correlation": 0.3}
    trades = [{"contract": option("european"), "assets": ["N499"]}, {"contract": option("european")}]
    scenarios = [{"shifts": {f"N{k // 2}": {"spot_shift": 0.1}}} for k in range(1_000)]
    found = book(trades, model=market, scenarios=scenarios, method={"type": "analytic"})
    assert found["trades"][1]["error"]["errors"][0]["pointer"] == "/trades/1/assets"
    assert [at for at, own in enumerate(found["scenarios"]) if own["pnl"]["estimate"]] == [998, 999]
    with pytest.raises(pricing.RequestError, match=r"/model/assets: .* at most 100"):
        pricing.price({"contract": option("european", underlying={"type": "max"}), "model": market})


@pytest.mark.parametrize(
    ("top", "pointer"),
    [
        ({"model": MARKET, "scenarios": [{}, {"shifts": {"a": {"spot_shift": 0.1}}}]}, "/scenarios/1/shifts/a"),
        ({"model": MARKET, "scenarios": [{"shifts": {"A": {"spot_shift": -1}}}]}, "/scenarios/0/shifts/A/spot_shift"),
        ({"model": MARKET, "scenarios": [{"shifts": {"A": {"rate_shift": 1}}}]}, "/scenarios/0/shifts/A/rate_shift"),
        ({"model": BLACK_SCHOLES, "scenarios": [{"correlation_shift": 0.1}]}, "/scenarios/0/correlation_shift"),
        ({"scenarios": [{}] * 1_001}, "/scenarios"),
        ({"sensitivities": ["/model"]}, "/sensitivities"),
        ({"model": MARKET, "sensitivities": ["/model/assets/3"]}, "/sensitivities/0"),
    ],
)
def test_refusals(top, pointer):
    with pytest.raises(pricing.RequestError) as refusal:
        answer("portfolio", {"trades": [], **top}, Run())
    assert [fault.pointer for fault in refusal.value.errors] == [pointer]
