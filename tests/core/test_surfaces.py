"""Fitting a local volatility and Heston's model to quotes."""

import json
import math

import numpy as np
import pytest
import QuantLib as ql  # noqa: N813

import pricing
from pricing.estimation.run import Run
from pricing.market import local_fit
from pricing.portfolio.book import Book
from pricing.portfolio.schema import PortfolioRequest
from pricing.portfolio.totals import price_portfolio
from tests.support.requests import BLACK_SCHOLES, HESTON, assert_close, digits, formula, option, price, warning_codes
from tests.support.smiles import index_quotes, on_quotes
from tests.validation.references import compute

QUOTES, PUT = index_quotes(), option("european", "put", 90)
DIVIDENDS = [{"time": 0.3, "amount": 3}, {"time": 1, "amount": 2}, {"time": 1.7, "amount": 3}]


def calibrate(quotes=QUOTES, kind="local_vol", **market):
    return pricing.calibrate({"type": kind, "spot": 100, "rate": 0.03, "quotes": quotes} | market)


def with_values(changes, quotes=QUOTES):
    rows = enumerate(quotes["values"])
    return quotes | {"values": [[changes.get((r, c), value) for c, value in enumerate(row)] for r, row in rows]}


def black(contract, volatility, dividends=()):
    paid = sum(own["amount"] * math.exp(-0.03 * own["time"]) for own in dividends if own["time"] <= contract["expiry"])
    return BLACK_SCHOLES | {"spot": 100 - paid, "rate": 0.03, "volatility": volatility}


def implied(contract, value, dividends=()):
    forward, time = black(contract, 0, dividends)["spot"] * math.exp(0.03 * contract["expiry"]), contract["expiry"]
    side = ql.Option.Put if contract["option"] == "put" else ql.Option.Call
    return ql.blackFormulaImpliedStdDev(side, contract["strike"], forward, value, math.exp(-0.03 * time)) / time**0.5


@pytest.mark.parametrize("dividends", [[], DIVIDENDS])
@pytest.mark.parametrize(("row", "column"), [(0, 3), (2, 1), (3, 8)])
def test_the_fitted_model_has_the_errors_that_it_reports(row, column, dividends):
    fit, strike = calibrate(dividends=dividends), QUOTES["strikes"][column]
    contract = option("european", "put" if strike < 100 else "call", strike, QUOTES["times"][row])
    value = compute({"contract": contract, "model": fit["model"]})["price"]["value"]
    error = implied(contract, value, dividends) - QUOTES["values"][row][column]
    assert error == pytest.approx(fit["errors"][row][column], abs=5e-5)
    assert fit["central_rms_error"] < 5e-5 and fit["warnings"] == []


@pytest.mark.parametrize("dividends", [[], DIVIDENDS])
def test_paths_reprice_a_quote(dividends):
    result = price(PUT, on_quotes(dividends=dividends), abs_tolerance=0.01)
    assert_close(result, formula(PUT, black(PUT, QUOTES["values"][2][3], dividends)), sharp=0.01)
    assert result["diagnostics"]["surface_fit"]["rms_error"] == calibrate(dividends=dividends)["rms_error"]


@pytest.mark.parametrize(
    ("names", "method"),
    [
        (["delta", "gamma", "vega", "rho"], {"type": "finite_difference"}),
        (["delta", "vega"], {"rel_tolerance": 0.02, "greeks_tolerance": 0.015}),
    ],
)
def test_greeks_hold_the_quotes_still(names, method):
    found = price(PUT, on_quotes(), names, **method)["greeks"]
    expected = price(PUT, black(PUT, QUOTES["values"][2][3]), names, type="analytic")["greeks"]
    for name in names:
        miss, size = abs(found[name]["estimate"] - expected[name]["estimate"]), abs(expected[name]["estimate"])
        # The fit is not exact, which may move a Greek by a share of a percent.
        assert miss - 0.005 * size < 4 * found[name]["standard_error"] < 0.2 * size, name


def test_a_book_with_greeks_and_scenarios_fits_from_scratch_once(monkeypatch):
    starts, close_fit = [], local_fit.LeastSquares.close_fit
    monkeypatch.setattr(
        local_fit.LeastSquares, "close_fit", lambda *given: starts.append(given[1]) or close_fit(*given)
    )
    trades = [{"contract": PUT | {"strike": strike}, "greeks": ["delta"] * (strike == 90)} for strike in (80, 90)]
    scenarios = [{"spot_shift": -0.1}, {"volatility_shift": 0.02}]
    method = {"rel_tolerance": 0.03, "greeks_tolerance": 0.1}
    body = {"model": on_quotes(spot=100.25), "trades": trades, "scenarios": scenarios, "method": method}
    answers = [json.loads(price_portfolio(Book.of(PortfolioRequest.read(body)), Run())) for _ in range(2)]
    assert sum(start is None for start in starts) == len(QUOTES["times"])
    assert answers[0]["scenarios"] == answers[1]["scenarios"]

    def value(spot):
        puts = zip((80, 90), QUOTES["values"][2][2:4], strict=True)
        return sum(formula(PUT | {"strike": strike}, black(PUT, quote) | {"spot": spot}) for strike, quote in puts)

    pnl = answers[0]["scenarios"][0]["pnl"]
    assert abs(pnl["estimate"] - value(90.225) + value(100.25)) < 4 * pnl["standard_error"] < 1


def test_holes_and_strikes_by_expiry_are_the_same_quotes():
    holes = dict.fromkeys([(0, 0), (0, 1), (0, 9), (2, 5), *((1, column) for column in range(10))])
    rows = [
        [pair for pair in zip(QUOTES["strikes"], row, strict=True) if pair[1]] for row in with_values(holes)["values"]
    ]
    strikes, values = ([[pair[k] for pair in row] for row in rows if row] for k in (0, 1))
    ragged = {"times": [0.1, 1, 2], "strikes": strikes, "values": values}
    forms = with_values(holes), ragged, with_values(dict.fromkeys(holes, 0))
    with_nulls, with_lists, with_zeros = (price(PUT, on_quotes(quotes), paths=1_024) for quotes in forms)
    assert digits(with_nulls) == digits(with_lists) == digits(with_zeros)
    assert (warning_codes(with_nulls), warning_codes(with_zeros)) == ([], ["zero_quotes"])
    assert calibrate(with_values(holes))["errors"][1] == [None] * 10


def test_a_thin_expiry_leaves_room_for_the_smile_just_after_it():
    full = index_quotes(times=(1, 1.05))
    assert calibrate(with_values({(0, column): None for column in range(10) if column != 5}, full))["rms_error"] < 3e-4


def test_a_flat_surface_comes_back_flat_however_far_its_strikes():
    fit = calibrate(QUOTES | {"values": np.full((4, 10), 0.1).tolist()})
    assert fit["max_error"] < 2e-4 and np.array(fit["model"]["surface"]["values"]) == pytest.approx(0.1, rel=0.02)


def test_noise_is_smoothed():
    dense = index_quotes(times=(0.5, 1), strikes=np.linspace(70, 130, 61).tolist())
    noise = 3e-3 * np.random.default_rng(0).standard_normal((2, 61))
    errors = np.array(calibrate(dense | {"values": (dense["values"] + noise).tolist()})["errors"])
    assert np.std(errors + noise) < 0.4 * noise.std()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({(2, 5): 0.225}, "at 1 years have butterfly arbitrage near strike 100"),
        ({(2, 0): 0.25}, "at 0.5 years have calendar arbitrage with later ones at strike 55"),
    ],
)
def test_arbitrage_is_named(changes, words):
    warnings = calibrate(with_values(changes))["warnings"]
    assert any(own["code"] == "arbitrage_repaired" and words in own["message"] for own in warnings)


def test_a_kink_without_arbitrage_gets_no_warning_of_it():
    kinked = {"times": [1], "strikes": [60, 80, 100, 102, 140], "values": [[0.26, 0.26, 0.2, 0.2, 0.2]]}
    assert calibrate(kinked)["warnings"] == []


def test_quotes_of_zero_are_no_volatility():
    still = on_quotes(QUOTES | {"values": np.zeros((4, 10)).tolist()})
    assert price(option("european"), still)["estimate"] == pytest.approx(100 - 100 * math.exp(-0.03))


@pytest.mark.parametrize(
    ("kind", "values", "pointer", "words"),
    [
        ("local_vol", [[None, None], [None, None]], "/quotes/values", "Too few quotes"),
        ("heston", [[0.2, 0.2], [0.2, 0.2]], "/quotes/values", "Too few quotes: 4"),
        ("local_vol", [[0.9, 0.9], [0.1, 0.1]], "/quotes/values/1", "The fit fails at 1 years"),
        ("local_vol", [[22, 20], [22, 20]], "/quotes/values/0", "send 0.2"),
        ("local_vol", [[0.2], [0.2, 0.2]], "/quotes/values/0", "one for each strike"),
    ],
)
def test_quotes_that_cannot_be_fitted_are_refused(kind, values, pointer, words):
    with pytest.raises(pricing.RequestError) as refusal:
        calibrate({"times": [0.5, 1], "strikes": [90, 100], "values": values}, kind)
    assert refusal.value.errors[0].pointer == pointer and words in refusal.value.errors[0].detail


@pytest.mark.parametrize("changes", [{}, {"kappa": 6, "xi": 1.8, "rho": 0.3, "v0": 0.09}])
def test_heston_finds_the_model_that_made_the_quotes(changes):
    model, times, strikes = HESTON | {"rate": 0.03} | changes, [0.25, 1, 3], [75, 90, 100, 110, 125]
    contracts = [[option("european", "put", strike, time) for strike in strikes] for time in times]
    values = [[implied(contract, formula(contract, model)) for contract in row] for row in contracts]
    found = calibrate({"times": times, "strikes": strikes, "values": values}, "heston")
    assert found["max_error"] < 2e-5
    for name in ("v0", "kappa", "theta", "xi", "rho"):
        assert found["model"][name] == pytest.approx(model[name], rel=5e-3)


@pytest.mark.parametrize("kind", ["local_vol", "heston"])
def test_a_fit_that_misses_an_expiry_says_so(kind):
    falling = {"times": [0.5, 1, 2], "strikes": [90, 100, 110], "values": [[0.3] * 3, [0.18] * 3, [0.3] * 3]}
    assert "poor_fit" in [warning["code"] for warning in calibrate(falling, kind)["warnings"]]


@pytest.mark.parametrize("kind", ["local_vol", "heston"])
def test_strikes_sent_as_shares_of_the_spot_are_pointed_out(kind):
    shares = {"times": [1, 2], "strikes": [0.9, 1, 1.1], "values": [[0.21, 0.2, 0.19]] * 2}
    assert "far_strikes" in [warning["code"] for warning in calibrate(shares, kind)["warnings"]]


def test_hestons_errors_allow_for_cash_dividends():
    quotes = index_quotes(times=(0.5, 2), strikes=(70, 85, 100, 115))
    fit, contract = calibrate(quotes, "heston", dividends=DIVIDENDS), option("european", "put", 85, 2)
    volatility = implied(contract, compute({"contract": contract, "model": fit["model"]})["price"]["value"], DIVIDENDS)
    assert volatility == pytest.approx(quotes["values"][1][1] + fit["errors"][1][1], abs=3e-4)
