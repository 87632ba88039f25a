"""Greeks as a desk takes them: over its own bumps, with a choice of what stays still, and over calendar days."""

import copy
import math
import random
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

import pricing
from pricing.contracts.script import instructions as ops
from pricing.contracts.script.merging import merged
from pricing.estimation.run import Run
from pricing.jit import compile_kernels
from pricing.measures.integrands import Prices
from pricing.models.shift import Shift
from pricing.portfolio.single import price_request, read_price
from pricing.reduction.integrand import Tuning
from pricing.request import Bumps, GreekMoves, Method, PriceRequest
from pricing.risk.greeks import plan_greeks
from pricing.valuation.fitting import holding, refits
from tests.core.test_portfolio import book
from tests.core.test_walker import DIVIDENDS, ON_GRID, QUANTO, basket_of, plan_of
from tests.support import notes, one_path
from tests.support.requests import (
    BLACK_SCHOLES,
    CEV,
    GREEKS,
    HESTON,
    MERTON,
    REGIMES,
    assets,
    formula,
    option,
    request,
    script,
    warning_codes,
)
from tests.support.smiles import index_quotes, on_quotes, ssvi
from tests.validation import desk_draws, judging
from tests.validation.references import reference

BUMPS = {"spot": 0.05, "volatility": 0.03, "rate": 0.02, "days": 30}
DAY = 1 / 365


def greeks(contract, model, names, method=None, **top):
    return pricing.price(request(contract, model, names, **(method or {})) | top)["greeks"]


def assert_greek(greek, expected, sharp, precision=0.0):
    assert np.all(np.array(greek["standard_error"]) <= sharp), greek
    assert np.all(abs(np.subtract(greek["estimate"], expected)) <= 4 * np.array(greek["standard_error"]) + precision)


def black(spot, strike, years, volatility, rate=0.03, sign=1):
    deviation = volatility * years**0.5
    high = (math.log(spot / strike) + rate * years) / deviation + deviation / 2
    return sign * (
        spot * norm.cdf(sign * high) - strike * math.exp(-rate * years) * norm.cdf(sign * (high - deviation))
    )


@pytest.mark.parametrize("method", [{}, {"type": "analytic"}, {"type": "finite_difference"}])
def test_greeks_over_bumps_are_differences_of_true_prices(method):
    def value(spot=100, years=0.25, volatility=0.2, rate=0.05):
        return black(spot, 100, years, volatility, rate)

    expected = {
        "delta": (value(spot=105) - value(spot=95)) / 10,
        "gamma": (value(spot=105) - 2 * value() + value(spot=95)) / 25,
        "vega": (value(volatility=0.23) - value(volatility=0.17)) / 0.06,
        "rho": (value(rate=0.07) - value(rate=0.03)) / 0.04,
        "theta": (value(years=0.25 - 30 * DAY) - value()) / (30 * DAY),
    }
    found = greeks(option("european", expiry=0.25), BLACK_SCHOLES, GREEKS, method, bumps=BUMPS)
    for name, true in expected.items():
        assert_greek(found[name], true, 0.011 * abs(true), 1e-9)


def test_a_cross_gamma_over_a_bump_takes_the_four_corners():
    contract, model = option("european", strike=0, underlying={"type": "basket", "weights": [1, -1]}), assets(2)

    def exchange(first, second):
        return black(first, second, 1, 0.2, rate=0)

    corners = exchange(110, 110) - exchange(110, 90) - exchange(90, 110) + exchange(90, 90)
    gamma = greeks(contract, model, ["gamma"], {"type": "analytic"}, bumps={"spot": 0.1})["gamma"]
    assert gamma["estimate"][0][1] == pytest.approx(corners / 400, rel=1e-7)


def test_a_bump_across_a_level_of_today_has_a_greek():
    result = pricing.price(
        request(script("pay(10 * (spot >= 100))", [0]), greeks=["delta"]) | {"bumps": {"spot": 0.01}}
    )
    assert result["greeks"]["delta"]["estimate"] == pytest.approx(5)
    assert "greek_undefined" not in warning_codes(result)


def test_theta_over_days_holds_each_quote_at_its_date():
    model = BLACK_SCHOLES | {"rate": {"times": ["2027-02-07", "2028-01-07"], "values": [0.01, 0.04]}}
    model |= {"volatility": {"times": ["2027-01-21", "2028-01-07"], "values": [0.35, 0.22]}}
    contract, dated = option("european", expiry="2028-01-07"), {"valuation_date": "2027-01-07", "bumps": {"days": 3}}
    expected = (black(100, 100, 362 * DAY, 0.22, 0.04) - black(100, 100, 1, 0.22, 0.04)) / (3 * DAY)
    assert_greek(greeks(contract, model, ["theta"], **dated)["theta"], expected, 0.011 * abs(expected))


GEOMETRIC = option("asian", average="geometric", fixings=[5 * DAY, 10 * DAY, 0.5, 1])
UP_AND_OUT = option("barrier", knock="out", upper=130, rebate=2)
ROLLED = {
    "binary": (option("binary", cash=100), option("binary", cash=100, expiry=1 - 10 * DAY)),
    "asian": (
        GEOMETRIC,
        GEOMETRIC | {"expiry": 1 - 10 * DAY, "fixings": [0.5 - 10 * DAY, 1 - 10 * DAY], "past_fixings": [100, 100]},
    ),
    "barrier": (UP_AND_OUT, UP_AND_OUT | {"expiry": 1 - 10 * DAY}),
    "lookback": (option("lookback"), option("lookback", expiry=1 - 10 * DAY)),
    "expired": (option("european", strike=95, expiry=4 * DAY), option("european", strike=95, expiry=0)),
    "compound": (
        option("compound", strike=5, expiry=0.5, inner=option("european")),
        option("compound", strike=5, expiry=0.5 - 10 * DAY, inner=option("european", expiry=1 - 10 * DAY)),
    ),
}


@pytest.mark.parametrize("kind", ROLLED)
def test_theta_over_days_is_the_change_to_the_trade_as_it_would_then_be_sent(kind):
    (today, later), model = ROLLED[kind], BLACK_SCHOLES
    expected = (formula(later, model) - formula(today, model)) / (10 * DAY)
    for method in ({"type": "analytic"}, {"greeks_tolerance": 0.02}):
        theta = greeks(today, model, ["theta"], method, bumps={"days": 10})["theta"]
        assert_greek(theta, expected, 0.021 * max(abs(expected), formula(today, model) / today["expiry"] / 5), 1e-7)


@pytest.mark.parametrize("model", [BLACK_SCHOLES, MERTON, HESTON, REGIMES], ids=lambda model: model["type"])
def test_dates_in_between_see_todays_spot_and_pay_profit(model):
    """The spot is exactly on the level, and so earns each of the first three coupons."""
    dates = [DAY, 2 * DAY, 3 * DAY, 0.5]
    note = script("if spot >= 100:\n    pay(1)", dates)
    today = sum(formula(option("binary", expiry=date), model) for date in dates)
    expected = (3 + formula(option("binary", expiry=0.5 - 3 * DAY), model) - today) / (3 * DAY)
    theta = greeks(note, model, ["theta"], bumps={"days": 3})["theta"]
    assert_greek(theta, expected, 0.015 * expected)


def test_t_counts_from_the_new_valuation_date():
    theta = greeks(script("pay(100 * exp(-0.01 * t))"), BLACK_SCHOLES, ["theta"], bumps={"days": 73})["theta"]
    assert theta["estimate"] == pytest.approx(100 * (math.exp(-0.06 * 0.8) - math.exp(-0.06)) / 0.2)


@pytest.mark.long
@pytest.mark.parametrize(
    ("contract", "model"),
    [
        (option("american", "put"), BLACK_SCHOLES),
        (option("american", strike=90), CEV | {"rate": 0.03, "dividends": [{"time": 5 * DAY, "amount": 3}]}),
        (option("bermudan", "put", exercise_dates=[3 * DAY, 0.25, 0.5, 1]), BLACK_SCHOLES),
        (option("bermudan", "put", 130, exercise_dates=[3 * DAY, 0.25, 0.5, 1]), BLACK_SCHOLES),
    ],
)
def test_early_exercise_has_greeks_over_bumps(contract, model):
    names, bumps = ["delta", "gamma", "theta"], {"spot": 0.03, "days": 10}
    expected = greeks(contract, model, names, {"type": "finite_difference", "steps": 1_024}, bumps=bumps)
    found = greeks(contract, model, names, {"paths": 2**15}, bumps=bumps)
    for name, sharp in zip(names, (0.01, 0.003, 0.1 * abs(expected["theta"]["estimate"]) + 0.5), strict=True):
        assert_greek(found[name], expected[name]["estimate"], sharp, 4 * expected[name]["standard_error"])


@pytest.mark.long
@pytest.mark.parametrize("strike", [100, 130])
def test_a_script_with_a_choice_has_them_too(strike):
    dates, names, bumps = [3 * DAY, 0.25, 0.5, 1], ["delta", "theta"], {"spot": 0.03, "days": 10}
    bermudan = option("bermudan", "put", strike, exercise_dates=dates)
    expected = greeks(bermudan, BLACK_SCHOLES, names, {"type": "finite_difference", "steps": 1_024}, bumps=bumps)
    found = greeks(
        script(f"exercise(max({strike} - spot, 0))", dates), BLACK_SCHOLES, names, {"paths": 2**15}, bumps=bumps
    )
    for name, sharp in zip(names, (0.01, 1.0), strict=True):
        assert_greek(found[name], expected[name]["estimate"], sharp, 4 * expected[name]["standard_error"])


def test_a_bump_that_turns_todays_choice_round_is_priced_again():
    contract, bumps = option("bermudan", "put", 118, exercise_dates=[0, 0.5, 1]), {"spot": 0.1}
    true = greeks(contract, BLACK_SCHOLES, ["gamma"], {"type": "finite_difference"}, bumps=bumps)["gamma"]["estimate"]
    assert_greek(greeks(contract, BLACK_SCHOLES, ["gamma"], bumps=bumps)["gamma"], true, 0.03 * true, 0.002 * true)


def test_days_that_reach_a_choice_get_a_new_policy():
    events = [{"dates": [0.04], "do": "call(100)"}, {"dates": [0.5], "do": "pay(min(spot, 100) + 6.6)"}]
    contract, model = {"type": "script", "expiry": 0.5, "events": events}, BLACK_SCHOLES | {"rate": 0.05}

    def holding_on(spot, years):
        return 106.6 * math.exp(-0.05 * years) - black(spot, 100, years, 0.2, 0.05, sign=-1)

    normals = norm.ppf((np.arange(4_000) + 0.5) / 4_000)
    at_the_call = [min(holding_on(100 * math.exp(0.03 * 0.04 + 0.04 * z), 0.46), 100) for z in normals]
    change = min(holding_on(100, 0.5 - 30 * DAY), 100) - math.exp(-0.05 * 0.04) * np.mean(at_the_call)
    assert_greek(greeks(contract, model, ["theta"], bumps={"days": 30})["theta"], change / (30 * DAY), 0.4)


@pytest.mark.long
def test_a_long_bump_of_the_volatility_gets_a_new_policy():
    dates, bumps = {"count": 12}, {"volatility": 0.1}
    bermudan, method = option("bermudan", "put", 110, exercise_dates=dates), {"type": "finite_difference"}
    true = greeks(bermudan, BLACK_SCHOLES, ["vega"], method, bumps=bumps)["vega"]["estimate"]
    found = greeks(script("exercise(max(110 - spot, 0))", dates), BLACK_SCHOLES, ["vega", "delta"], bumps=bumps)
    assert list(found) == ["vega", "delta"]
    assert_greek(found["vega"], true, 0.01 * true)


@pytest.mark.long
@pytest.mark.parametrize("by", ["bump", "adjoint"])
def test_sticky_says_what_a_delta_holds_still(by):
    def smile(strike):
        return ssvi([1], math.log(strike / 100) - 0.03).item()

    def delta(sticky):
        method = {"greeks_by": by, "greeks_tolerance": 0.007}
        return greeks(option("european", "put"), on_quotes(), ["delta"], method, sticky=sticky)["delta"]

    def slope(volatility_at):
        return (
            black(100.1, 100, 1, volatility_at(100.1), sign=-1) - black(99.9, 100, 1, volatility_at(99.9), sign=-1)
        ) / 0.2

    fitted = pricing.calibrate({"type": "local_vol", "spot": 100, "rate": 0.03, "quotes": index_quotes()})["model"]
    held = greeks(option("european", "put"), fitted, ["delta"], {"type": "finite_difference"})["delta"]["estimate"]
    expected = {
        "strike": slope(lambda _: smile(100)),
        "moneyness": slope(lambda spot: smile(1e4 / spot)),
        "local_vol": held,
    }
    assert expected["local_vol"] + 0.08 < expected["strike"] < expected["moneyness"] - 0.08
    for sticky, true in expected.items():
        assert_greek(delta(sticky), true, 0.01, 0.002)


@pytest.mark.long
@pytest.mark.parametrize("model", [CEV, ON_GRID], ids=["cev", "grid"])
@pytest.mark.parametrize("by", ["bump", "adjoint"])
def test_under_sticky_moneyness_a_price_scales_with_its_spot_and_strike(model, by):
    """So by Euler's theorem delta is the price less the strike times its slope in that, over the spot."""
    by_strike = [
        pricing.price(request(option("european", strike=k), model, type="finite_difference", steps=512))
        for k in (99, 100, 101)
    ]
    below, at, above = (result["estimate"] for result in by_strike)
    delta = greeks(option("european"), model, ["delta"], {"greeks_by": by}, sticky="moneyness")["delta"]
    assert_greek(delta, at / 100 - (above - below) / 2, 0.007, 5e-4)


def test_a_book_passes_its_bumps_and_sticky_to_every_trade():
    top = {"model": on_quotes(), "greeks": ["delta"], "bumps": {"spot": 0.02}, "sticky": "moneyness"}
    method, contract = {"type": "finite_difference"}, option("european")
    alone = pricing.price(top | {"contract": contract, "method": method})["greeks"]["delta"]["estimate"]
    assert book([{"contract": contract}], method=method, **top)["total"]["greeks"]["delta"]["estimate"] == alone


@pytest.mark.parametrize(
    ("top", "pointer"),
    [
        ({"bumps": {"spot": 1}}, "/bumps/spot"),
        ({"bumps": {"days": 0.5}}, "/bumps/days"),
        ({"bumps": {"volatility": 0.5}}, "/bumps/volatility"),
        ({"bumps": {"volatility": 0.01}, "method": {"greeks_by": "pathwise"}}, "/method/greeks_by"),
        ({"sticky": "delta"}, "/sticky"),
    ],
)
def test_a_bump_that_cannot_be_made_is_refused(top, pointer):
    with pytest.raises(pricing.RequestError) as refusal:
        pricing.price(request(option("european"), greeks=["vega"]) | top)
    assert refusal.value.errors[0].pointer == pointer


@pytest.mark.parametrize("top", [{"bumps": {"days": 1}}, {"sticky": "moneyness"}])
def test_a_field_that_plays_no_part_gets_a_warning(top):
    assert warning_codes(pricing.price(request(option("european"), greeks=["delta"]) | top)) == ["unused_field"]
    [trade] = book([{"contract": option("european")}], greeks=["delta"], **top)["trades"]
    assert warning_codes(trade["result"]) == ["unused_field"]


@pytest.mark.parametrize("seed", range(40))
def test_a_merged_program_pays_what_each_market_does_alone(seed):
    compile_kernels()
    dates, markets = [0, 0.25, 0.5, 1], [(0, 1, 2), (3, 1, 2), (3, 4, 2), (0, 1, 2), (2, 4, 0)]
    contract = one_path.RandomScript(random.Random(seed)).contract(dates)
    try:
        program = PriceRequest.read({"contract": contract, "model": assets(3)}).contract.program(3)
    except pricing.RequestError:
        pytest.skip("This random script is not a number on every path.")
    spots = np.random.default_rng(seed).uniform(0.3, 2, (len(dates), 5, 300))

    def paid(program):
        (columns, count), rows = program.columns(itemises=False), np.searchsorted(dates, program.times)
        totals, timetable = np.zeros((count, 300)), program.timetable(rows, np.exp(-program.times)[:, None], columns)
        program.run(totals, timetable, spots, ops.LENIENT, program.start(300))
        return totals

    alone = np.vstack([paid(program.among(places, np.ones(5))) for places in markets])
    assert paid(merged(program, markets, np.ones(5))) == pytest.approx(alone, rel=1e-12, abs=1e-12)


@pytest.mark.long
@pytest.mark.parametrize("is_correction", [False, True])
@pytest.mark.parametrize("bumps", [Bumps(), Bumps(spot=0.01, days=4)], ids=["default", "given"])
@pytest.mark.parametrize(
    "model",
    [
        MERTON | DIVIDENDS,
        HESTON | QUANTO,
        REGIMES,
        assets(3),
        basket_of(MERTON, ON_GRID | DIVIDENDS, HESTON, MERTON, HESTON),
    ],
    ids=["merton", "heston", "regimes", "lognormal", "mixed"],
)
def test_stepping_only_the_moved_asset_gives_what_whole_paths_do(model, bumps, is_correction):
    plan = plan_of(notes.phoenix(len(model.get("assets", [0])), years=1, watches_a_year=156), model)
    problem = replace(plan.problem, greek_moves=GreekMoves(bumps=bumps, years=round(4 * DAY, 12)))
    plan = replace(plan, problem=problem, allows_single=False).refined(int(is_correction))
    prices = Prices(plan.source(0), plan, Tuning(), is_correction, plan_greeks(plan, GREEKS, Method(greeks_by="bump")))
    normals = prices.sampler.normals(0, 64)
    walked, (fine, coarse) = prices.evaluate(normals.copy()), prices.on_grids(normals)
    assert prices.walks
    expected = fine[1:] - coarse[1:] if is_correction else fine[1:]
    assert walked[prices.value_columns :] == pytest.approx(expected, rel=1e-6, abs=1e-6)


def test_a_short_trade_fits_again_only_the_expiries_that_it_reads():
    model = PriceRequest.read(request(option("european"), on_quotes())).model
    model, shift = model.holding(model.fit), Shift(spot=0.05)
    short, whole = holding(model.shifted(shift), refits(model, [shift], 0.3, Run())), model.shifted(shift)
    assert [np.array_equal(a.logs, b.logs) for a, b in zip(short.fit.rows, whole.fit.rows, strict=True)] == [1, 1, 0, 0]


@pytest.mark.long
def test_refits_show_progress():
    model = on_quotes(rate={"times": np.linspace(0.1, 2, 20).tolist(), "values": [0.03] * 20})
    fractions, body = [], request(option("european", expiry=0.05), model, paths=1_024) | {"sensitivities": ["/model"]}
    price_request(read_price(copy.deepcopy(body)), Run(pulse=lambda run: fractions.append(run.progress.fraction)))
    assert len({fraction for fraction in fractions if 0 < fraction <= 0.1}) >= 3


@pytest.mark.long
@pytest.mark.parametrize("index", range(4))
def test_a_note_on_two_smiles_agrees_with_a_pde(index):
    body, simpler = desk_draws.draw(0, index, seconds=60)
    body["method"]["paths"] = 2**16
    record = judging.trial(body, reference(simpler))
    assert not judging.faults(record)
    assert record["verdicts"]["price"] is not None and len(record["verdicts"]["greeks"]) >= 3
    delta = record["result"]["greeks"]["delta"]
    moves = np.array([asset["spot"] for asset in body["model"]["assets"]]) / 100
    assert np.all(moves * delta["standard_error"] < 0.05 * (moves @ np.abs(delta["estimate"])) + 0.01)


@pytest.mark.parametrize("contract", [option("european"), script("pay(max(spot - 100, 0))")])
def test_an_asset_that_plays_no_part_has_greeks_of_exactly_nothing(contract):
    model = assets(2) | {"assets": [{"spot": 80, "volatility": 0.4}, {"spot": 100, "volatility": 0.2}], "rate": 0.03}
    found = greeks(contract | {"underlying": {"type": "basket", "weights": [0, 1]}}, model, ["delta", "gamma", "vega"])
    for greek in found.values():
        assert not np.any([greek["estimate"][0], greek["standard_error"][0]])
    delta = {part: found["delta"][part][1] for part in ("estimate", "standard_error")}
    assert_greek(delta, norm.cdf((0.03 + 0.2**2 / 2) / 0.2), 0.006)


@pytest.mark.long
def test_the_first_step_leaves_no_bias_in_gamma_on_the_eve_of_a_date():
    # The later dates only make the grid fine, so the first step's bias is not measured. The prices are from a PDE.
    digital, calibration = option("binary", strike=100.5, expiry=3 * DAY), {"spot": 100, "rate": 0.03}
    model = pricing.calibrate(calibration | {"type": "local_vol", "quotes": index_quotes()})["model"]
    events = [{"dates": [3 * DAY], "do": "pay(spot > 100.5)"}, {"dates": {"count": 100}, "do": "pay(spot < 1e-9)"}]
    contract = {"type": "script", "expiry": 1, "events": events}
    found = greeks(contract, model, ["gamma"], {"paths": 1 << 20}, bumps={"spot": 0.01})["gamma"]
    down, middle, up = (
        reference({"contract": digital | {"cash": 1}, "model": model | {"spot": spot}, "greeks": []})["price"]["value"]
        for spot in (99, 100, 101)
    )
    assert_greek(found, up - 2 * middle + down, 0.02 * (up - 2 * middle + down))


def test_an_american_gets_the_dates_that_its_rho_needs():
    put, market = option("american", "put", 109, 0.3), BLACK_SCHOLES | {"rate": 0.015}
    rho = pricing.price(request(put, market, ["rho"]))["greeks"]["rho"]
    by_lattice = pricing.price(request(put, market, ["rho"], type="finite_difference"))["greeks"]["rho"]
    assert rho["standard_error"] < 0.01 * abs(rho["estimate"])
    assert abs(rho["estimate"] - by_lattice["estimate"]) < 4 * rho["standard_error"]


@pytest.mark.parametrize(
    ("volatilities", "correlation", "years"), [((0.77, 0.72), 0.74, 1.4), ((0.58, 0.87), -0.4, 2.4)]
)
def test_slopes_of_a_digital_on_a_skewed_spread(volatilities, correlation, years):
    def by_margrabe(first):
        variance = (first**2 + volatilities[1] ** 2 - 2 * correlation * first * volatilities[1]) * years
        return math.exp(-0.05 * years) * norm.cdf((volatilities[1] ** 2 - first**2) * years / 2 / math.sqrt(variance))

    market = assets(2, correlation) | {"assets": [{"spot": 100, "volatility": size} for size in volatilities]}
    digital = script("pay(spots[0] - spots[1] > 0)", [years], expiry=years)
    [vega] = pricing.price(request(digital, market) | {"sensitivities": ["/model/assets/0/volatility"]})[
        "sensitivities"
    ]
    expected = (by_margrabe(volatilities[0] + 1e-5) - by_margrabe(volatilities[0] - 1e-5)) / 2e-5
    assert vega["standard_error"] < 0.01 * abs(expected)
    assert abs(vega["estimate"] - expected) < 4 * vega["standard_error"]


@pytest.mark.long
def test_slopes_of_a_digital_on_very_noisy_quotes_are_warned_of():
    def codes(contract, noise, greeks):
        quotes = index_quotes((0.25, 0.5, 1), range(70, 135, 5))
        quotes["values"] = (quotes["values"] + noise * np.random.default_rng(0).normal(size=(3, 13))).tolist()
        return warning_codes(pricing.price(request(contract, on_quotes(quotes), greeks, paths=1024)))

    assert "rough_surface" in codes(option("binary"), 0.01, ["delta"])
    assert "rough_surface" not in codes(option("binary"), 0.0, ["delta"])
    assert "rough_surface" not in codes(option("binary"), 0.01, [])
    assert "rough_surface" not in codes(option("european"), 0.01, ["delta"])
