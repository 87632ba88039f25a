"""Option chains, as they come from an exchange."""

import csv
import io
import math

import numpy as np
import pytest

import pricing
from service.spreadsheet import as_text
from tests.core.test_book_day import assert_near
from tests.core.test_portfolio import book
from tests.support import chains
from tests.support.chains import RATE, SPOT, YIELD, on_chain, rows_of
from tests.support.requests import assert_close, option, price, request, warning_codes

KNOWN = chains.on_ssvi()
CLEAN, _ = rows_of(KNOWN, stale=0)
PUT = option("european", "put", 90)
PUT_VOLATILITY = KNOWN.volatility(1, 90)


def calibrated(rows, exercise="european", **fields):
    quotes = on_chain(rows, exercise)["surface"]
    return pricing.calibrate({"type": "local_vol", "spot": SPOT, "rate": RATE, "quotes": quotes} | fields)


def codes(fit):
    return [warning["code"] for warning in fit["warnings"]]


def assert_recovered(fit, known):
    """The forwards are within the spread at the money, and the model's volatilities within each quote's."""
    quotes, forwards = fit["quotes"], fit["forwards"]
    assert forwards["times"] == known.times.tolist()
    at_the_money = known.listed[:, 0, np.searchsorted(known.strikes, SPOT - 1e-9)]
    assert np.all(abs(forwards["values"] - chains.forward(known.times)) < 0.01 + 0.004 * at_the_money)
    misses = [
        abs(value + error - known.volatility(time, strike)) / ((ask - bid) / 2)
        for time, *columns in zip(
            quotes["times"], *map(quotes.get, ("strikes", "values", "bids", "asks")), fit["errors"], strict=True
        )
        for strike, value, bid, ask, error in zip(*columns, strict=True)
    ]
    assert len(misses) > 100
    assert max(misses) < 1
    assert fit["inside_spread"] >= 0.95


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("exercise", ["european", "american"])
def test_a_known_model_comes_back_from_a_noisy_chain_with_stale_rows(exercise, seed):
    known = chains.on_a_skewed_lattice() if exercise == "american" else KNOWN
    rows, stale = rows_of(known, seed)
    fit = calibrated(rows, exercise)
    assert_recovered(fit, known)
    assert set(stale).isdisjoint(row for of_expiry in fit["quotes"]["rows"] for row in of_expiry)
    assert fit["dropped"]["stale"] <= len(stale)
    assert not codes(fit)


def test_american_quotes_that_are_read_as_european_miss_their_forwards():
    known = chains.on_a_skewed_lattice()
    fit = calibrated(rows_of(known, stale=0)[0])
    assert abs(fit["forwards"]["values"][-1] - chains.forward(2)) > 0.3


def test_an_american_option_on_its_own_chain_is_priced_inside_its_spread():
    known = chains.on_a_skewed_lattice()
    column = np.searchsorted(known.strikes, SPOT - 1e-9)
    found = price(option("american", "put", SPOT, 2), on_chain(rows_of(known)[0], "american"), type="finite_difference")
    assert_close(found, known.listed[-1, 1, column], precision=0.01 + 0.004 * found["estimate"])


@pytest.mark.long
@pytest.mark.parametrize(
    ("rate", "dividend_yield", "strikes", "times"),
    [
        (0.12, 0, [90, 100, 110], [1]),
        (0.01, 0.1, range(60, 150, 5), [0.25, 1, 2]),
        (0.08, 0, range(60, 150, 5), [0.5, 2]),
    ],
)
def test_american_chains_with_a_large_carry(rate, dividend_yield, strikes, times):
    rows = chains.american_rows(rate, dividend_yield, 0.18, list(strikes), times)
    for row in (row for row in rows if row["expiry"] == times[-1] and row["strike"] in (100, 110)):
        contract = option("american", row["option"], row["strike"], row["expiry"])
        found = price(contract, on_chain(rows, "american", rate=rate), type="finite_difference", abs_tolerance=0.003)
        assert row["bid"] < found["estimate"] < row["ask"]
        assert not warning_codes(found)


def test_a_chain_that_cannot_be_used_costs_a_book_only_its_own_trades():
    halted = on_chain([row | {"bid": 0} for row in CLEAN], name="HALTED")
    assets = [
        {name: value for name, value in halted.items() if name != "rate"},
        {"name": "OPEN", "spot": 100, "volatility": 0.2},
    ]
    model = {"type": "multi_asset", "rate": RATE, "correlation": 0, "assets": assets}
    trades = [{"contract": PUT, "assets": [name]} for name in ("HALTED", "OPEN")]
    found = book(trades, model=model, sensitivities=["/model"], scenarios=[{"spot_shift": 0.01}])
    assert found["trades"][0]["error"]["errors"][0]["pointer"] == "/model/assets/0/surface/options"
    assert found["total"]["left_out"] == [0]


def test_one_settlement_off_the_tick_changes_nothing_else():
    rows = [row | {"price": max(round(20 * row["price"]), 1) / 20} for row in rows_of(KNOWN, settled=True)[0]]
    odd = [row | {"price": row["price"] + 0.01 * (place == 0)} for place, row in enumerate(rows)]
    assert calibrated(odd)["dropped"] == calibrated(rows)["dropped"]


def test_a_theta_beside_a_slightly_stale_spot_is_warned_of():
    asked = {"model": on_chain(CLEAN, spot=100.5), "type": "finite_difference"}
    assert not warning_codes(price(PUT, **asked))
    assert warning_codes(price(PUT, greeks=["theta"], **asked)) == ["stale_spot"]


def test_every_row_is_used_or_counted():
    at_90 = next(row for row in CLEAN if (row["expiry"], row["strike"], row["option"]) == (1, 90, "put"))
    faults = {
        "expired": [at_90 | {"expiry": 0}, at_90 | {"expiry": -1}],
        "no_bid": [at_90 | {"bid": empty} for empty in (0, -1, None, "", "NaN", math.nan)],
        "no_ask": [at_90 | {"ask": None}],
        "crossed": [at_90 | {"bid": 5, "ask": 4}],
        "impossible_price": [at_90 | {"bid": 95, "ask": 96}],
        "stale": [at_90 | {"bid": 5, "ask": 5.01}],
        "duplicate": [at_90 | {"ask": at_90["ask"] + 0.1, "option": " P "}],
    }
    clean, rows = calibrated(CLEAN), [*(row for added in faults.values() for row in added), *CLEAN[::-1]]
    fit = calibrated(rows)
    for reason, added in faults.items():
        assert fit["dropped"][reason] == clean["dropped"].get(reason, 0) + len(added)
    assert fit["used"] == clean["used"] == len(rows) - sum(fit["dropped"].values())
    assert fit["inside_spread"] == 1


@pytest.mark.long
def test_settlement_prices_have_no_spread_to_be_inside():
    found = price(PUT, on_chain(rows_of(KNOWN, settled=True)[0]))
    assert_close(found, chains.black(1, 90, -1, PUT_VOLATILITY), precision=0.005)
    assert "inside_spread" not in found["diagnostics"]["surface_fit"]
    assert not warning_codes(found)


def test_a_tight_quote_weighs_more_than_a_wide_one():
    """Every other strike is quoted a point too high, but so widely that the truth is inside."""
    rows = []
    for strike in range(80, 124, 2):
        volatilities = (0.199, 0.201) if strike % 4 else (0.195, 0.225)
        bid, ask = (float(chains.black(1, strike, 1, volatility)) for volatility in volatilities)
        rows.append({"expiry": 1, "strike": strike, "option": "call", "bid": bid, "ask": ask})
    fit = calibrated(rows, dividend_yield=YIELD)
    assert fit["inside_spread"] == 1
    assert np.add(fit["quotes"]["values"], fit["errors"]) == pytest.approx(0.2, abs=2e-4)


def test_only_arbitrage_beyond_the_spreads_is_warned_of():
    def with_middle(bid, ask):
        prices = {110: (5.9, 6.1), 120: (bid, ask), 130: (1.4, 1.6)}
        rows = [{"expiry": 1, "strike": k, "option": "call", "bid": b, "ask": a} for k, (b, a) in prices.items()]
        return codes(calibrated(rows, dividend_yield=YIELD))

    assert "arbitrage_repaired" not in with_middle(3.8, 4.2)
    assert "arbitrage_repaired" in with_middle(3.9, 4.2)


@pytest.mark.long
def test_a_stale_spot_is_warned_of_and_the_quotes_are_still_met():
    found = price(PUT, on_chain(CLEAN, spot=102))
    assert_close(found, chains.black(1, 90, -1, PUT_VOLATILITY), precision=0.01)
    [warning] = found["diagnostics"]["warnings"]
    assert warning["code"] == "stale_spot"
    assert "suits a spot of 99.9" in warning["message"] or "suits a spot of 99.8" in warning["message"]


def test_an_asset_with_its_own_yield_keeps_it():
    assert "forwards" not in (fit := calibrated(CLEAN, dividend_yield=YIELD))
    assert not codes(fit)
    assert "forwards_disagree" in codes(calibrated(CLEAN, dividend_yield=0))


@pytest.mark.long
@pytest.mark.parametrize("kind", ["local_vol", "heston"])
def test_a_calibrated_model_can_be_sent_back_with_its_forwards(kind):
    fit = calibrated(CLEAN, type=kind)
    row, column = fit["quotes"]["times"].index(1), fit["quotes"]["strikes"][3].index(90)
    volatility = fit["quotes"]["values"][row][column] + fit["errors"][row][column]
    assert_close(price(PUT, fit["model"]), chains.black(1, 90, -1, volatility), precision=0.003)


@pytest.mark.long
def test_greeks_scenarios_and_vega_by_row():
    def put(spot=SPOT, volatility=PUT_VOLATILITY):
        return spot / SPOT * chains.black(1, 90 * SPOT / spot, -1, volatility)

    scenarios = [{"spot_shift": -0.02}, {"volatility_shift": 0.01}, {"spot_shift": -0.02, "sticky": "moneyness"}]
    body = request(PUT, on_chain(CLEAN), ["delta"], abs_tolerance=0.015) | {
        "scenarios": scenarios,
        "sensitivities": ["/model/surface"],
    }
    found = pricing.price(body)
    delta, vega = (put(100.01) - put(99.99)) / 0.02, (put(volatility=PUT_VOLATILITY + 1e-4) - put()) / 1e-4
    assert found["greeks"]["delta"]["estimate"] == pytest.approx(delta, rel=0.02)
    sliding = float(chains.ssvi([1], np.log(90 / 0.98 / chains.forward(1)))[0, 0])
    expected = put(98), put(volatility=PUT_VOLATILITY + 0.01), put(98, sliding)
    for scenario, value in zip(found["scenarios"], expected, strict=True):
        assert scenario["pnl"]["estimate"] == pytest.approx(value - put(), rel=0.02)
    sums = {figure["input"].removeprefix("/model/surface/options"): figure for figure in found["sensitivity_sums"]}
    assert_near(sums[""], vega, sharp=0.02 * vega)
    assert_near(sums["/expiry=1"], vega, sharp=0.03 * vega)
    largest = max(found["sensitivities"], key=lambda slope: slope["estimate"])["input"]
    row = CLEAN[int(largest.removeprefix("/model/surface/options/"))]
    assert (row["expiry"], row["option"]) == (1, "put")
    assert abs(row["strike"] - 90) <= 2
    table = {line["name"]: line for line in csv.DictReader(io.StringIO(as_text(body, "risk", found)))}
    assert (float(table[largest]["time"]), float(table[largest]["level"])) == (1, row["strike"])


@pytest.mark.long
def test_a_book_on_a_dated_chain_names_its_expiries():
    days = {0.05: "2027-01-19", 0.25: "2027-04-02", 0.5: "2027-07-02", 1: "2028-01-01", 2: "2028-12-31"}
    rows = [row | {"expiry": f"{days[row['expiry']]}T00:00:00-05:00"} for row in CLEAN]
    asset = {name: value for name, value in on_chain(rows, name="A").items() if name != "rate"}
    model = {"type": "multi_asset", "rate": RATE, "correlation": 0, "assets": [{"spot": 1, "volatility": 0.1}, asset]}
    asked = {"valuation_date": "2027-01-01", "sensitivities": ["/model/assets/1/surface"]}
    total = book([{"contract": PUT, "assets": ["A"]}], model=model, method={"abs_tolerance": 0.1}, **asked)["total"]
    largest = max(total["sensitivity_sums"][1:], key=lambda figure: figure["estimate"])
    assert largest["input"] == "/model/assets/1/surface/options/expiry=2028-01-01"


@pytest.mark.parametrize(
    ("rows", "pointer", "words"),
    [
        ([row for row in CLEAN if row["option"] == "call"], "/options", "Send both sides"),
        ([CLEAN[0] | {"expiry": 0}], "/options", "1 expired"),
        ([CLEAN[0] | {"bid": 60}], "/options", "not swapped"),
        ([CLEAN[0] | {"price": 1}], "/options/0/price", "Drop one"),
        ([CLEAN[0] | {"option": "straddle"}], "/options/0/option", "'call' or 'put'"),
        ([CLEAN[0] | {"volume": 1}], "/options/0/volume", "Unknown field"),
        ([row | {"strike": 1e4 * row["strike"]} for row in CLEAN], "/options", "same units"),
    ],
)
def test_bad_chains(rows, pointer, words):
    for send, under in ((lambda: price(PUT, on_chain(rows)), "/model/surface"), (lambda: calibrated(rows), "/quotes")):
        with pytest.raises(pricing.RequestError, match=words) as refusal:
            send()
        assert refusal.value.errors[0].pointer == under + pointer
