"""One day is one date, however a request writes it; and two days are two, however a day count weighs them."""

import math
from datetime import date, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

import pricing
from pricing.market.dates import Dated
from tests.core.test_portfolio import book
from tests.support.requests import BLACK_SCHOLES, PLAIN, assert_close, formula, option, price, script, warning_codes

DAY_COUNTS = ["act/365f", "act/360", "act/act", "30/360", "bus/252"]
COUPON, CALL = "if spot >= 70:\n    pay(1)", "if spot >= 100:\n    pay(100)\n    stop()"
DIVIDEND_CALL = {"type": "black_scholes", "spot": 100, "rate": 0.03, "volatility": 0.2}
month_ends = st.builds(
    lambda year, month, back: date(year, month, 1) - timedelta(back),
    st.integers(2027, 2029),
    st.integers(1, 12),
    st.integers(0, 3),
)


def priced(contract, model=BLACK_SCHOLES, method=PLAIN | {"paths": 512}, **top):
    return pricing.price({"contract": contract, "model": model, "method": method} | top)


@st.composite
def split_notes(draw):
    """Coupons come on equal steps. Every so many of those are call dates, which are written in another way."""
    today, spacing, calls = draw(month_ends), draw(st.integers(1, 6)), draw(st.integers(2, 8))
    top = {"valuation_date": today.isoformat(), "day_count": draw(st.sampled_from(DAY_COUNTS))}
    expiry = draw(st.sampled_from([(today + timedelta(draw(st.integers(200, 1_900)))).isoformat(), 2, 7 / 3]))
    years = Dated.of(top).time_of(date.fromisoformat(expiry)) if isinstance(expiry, str) else expiry
    digits, skipped = draw(st.sampled_from([7, 10, 16])), draw(st.integers(0, 1))
    typed = draw(st.sampled_from([round, lambda time, places: math.floor(time * 10**places) / 10**places]))
    times = [typed(years * k / calls, digits) for k in range(calls + 1)]
    dates = draw(st.sampled_from([times[1 + skipped :], {"count": calls - skipped, "start": times[skipped]}]))
    return top if isinstance(expiry, str) or draw(st.booleans()) else {}, expiry, spacing, calls, skipped, dates


@given(split_notes())
def test_a_note_split_over_events_is_the_note_as_one_event(note):
    top, expiry, spacing, calls, skipped, call_dates = note
    coupon_dates, guard = {"count": spacing * calls}, f"(i + 1) % {spacing} == 0 and i >= {spacing * skipped}"
    whole = script(f"{COUPON}\n{CALL.replace('if ', f'if {guard} and ')}", coupon_dates, expiry=expiry)
    split = whole | {"events": [{"dates": coupon_dates, "do": COUPON}, {"dates": call_dates, "do": CALL}]}
    expected, result = priced(whole, **top), priced(split, **top)
    assert result["estimate"] == pytest.approx(expected["estimate"], rel=1e-6)
    assert len(result["cash_flows"]) == spacing * calls and warning_codes(result) == warning_codes(expected)


@given(month_ends, st.sampled_from(DAY_COUNTS))
def test_later_days_have_later_times_that_lead_back_to_them(today, day_count):
    dated = Dated.of({"valuation_date": today.isoformat(), "day_count": day_count, "calendar": "XLON"})
    days = [today + timedelta(offset) for offset in (*range(-35, 36), 365, 366, 367)]
    times = [dated.time_of(day) for day in days]
    assert times == sorted(set(times)) and times[35] == 0
    assert [dated.day_at(time) for time in times] == days
    assert times == pytest.approx([dated.years_to(day) for day in days], abs=1e-10)


@pytest.mark.parametrize(
    ("today", "yesterday", "day_count"),
    [
        ("2027-04-01", "2027-03-31", "30/360"),
        ("2027-03-31", "2027-03-30", "30/360"),
        ("2027-04-05", "2027-04-04", "bus/252"),
    ],
)
def test_yesterdays_coupon_is_not_paid_again(today, yesterday, day_count):
    bond = script("pay(1)", [yesterday, "2027-09-30"], expiry="2027-09-30", state_is_current=True)
    assert priced(bond, BLACK_SCHOLES | {"rate": 0}, valuation_date=today, day_count=day_count)["estimate"] == 1


@pytest.mark.parametrize(
    ("today", "tomorrow", "day_count"),
    [("2027-03-30", "2027-03-31", "30/360"), ("2027-04-03", "2027-04-05", "bus/252")],
)
@pytest.mark.parametrize("kind", ["european", "american"])
def test_tomorrows_dividend_is_still_to_come(today, tomorrow, day_count, kind):
    """The call is out of the money until then, and never worth exercising afterwards."""
    top, call = {"valuation_date": today, "day_count": day_count}, option(kind, expiry=0.5)
    result = priced(call, DIVIDEND_CALL | {"dividends": [{"time": tomorrow, "amount": 5}]}, {}, **top)
    assert_close(result, formula(call | {"type": "european"}, DIVIDEND_CALL | {"spot": 95}))


def test_days_at_one_time_keep_their_order_and_each_counts():
    model = BLACK_SCHOLES | {"rate": 0, "volatility": 0, "dividends": [{"time": "2027-08-31", "amount": 10}]}
    daily = script("pay(spot)", {"every": "1B", "start": "2027-08-27"}, expiry="2027-09-01")
    result = priced(daily, model, valuation_date="2027-03-31", day_count="30/360")
    assert result["estimate"] == pytest.approx(100 + 90 + 90)


def test_a_bermudan_may_have_two_dates_at_one_time():
    put, top = option("bermudan", "put", expiry="2027-09-30"), {"valuation_date": "2027-03-31", "day_count": "30/360"}
    both, one = (
        priced(put | {"exercise_dates": dates}, method={}, **top) for dates in (["2027-08-30", "2027-08-31"], [5 / 12])
    )
    assert_close(both, one["estimate"], precision=2 * one["standard_error"] + 1e-3)


@pytest.mark.parametrize("typed", [0.6666666667, 0.6666667, 0.6666666])
def test_a_date_that_is_typed_near_the_expiry_is_on_it(typed):
    events = [{"dates": [2 / 3], "do": "total = 1"}, {"dates": [typed], "do": "pay(total)"}]
    result = priced(script("", expiry=2 / 3, events=events, state={"total": 0}))
    assert result["estimate"] == pytest.approx(math.exp(-0.05 * 2 / 3), abs=1e-11)


@pytest.mark.parametrize(
    "contract",
    [
        option("european", expiry=1 / 6),
        option("asian", expiry=1 / 3, fixings={"count": 2}),
        option("barrier", expiry=1 / 3, knock="in", lower=[{"until": 0.1666666, "level": 95}], monitoring={"count": 2}),
        script("pay((spot - 90) * (i == 0))", {"count": 6}),
    ],
)
def test_a_dividend_that_is_typed_short_comes_before_its_dates_fixing(contract):
    model = BLACK_SCHOLES | {"rate": 0, "volatility": 0, "dividends": [{"time": 0.1666667, "amount": 10}]}
    terms = {} if contract["type"] == "script" else {"strike": 80}
    assert priced(contract | terms, model)["estimate"] == pytest.approx(10 if terms else 0, abs=1e-9)


def test_a_past_start_that_is_typed_short_leaves_today_today():
    monthly = script("pay(1)", {"count": 14, "start": -0.1666667}, state_is_current=True)
    assert priced(monthly, BLACK_SCHOLES | {"rate": 0})["estimate"] == 13


def test_times_that_are_meant_to_be_apart_stay_apart():
    model = BLACK_SCHOLES | {"rate": 0, "volatility": 0, "dividends": [{"time": 0.5, "amount": 10}]}
    assert priced(script("pay(spot)", [0.499999]), model)["estimate"] == pytest.approx(100)
    assert priced(script("pay(spot)", [0.4999999, 0.5]), model)["estimate"] == pytest.approx(190)


def test_a_date_with_too_few_digits_gets_a_warning():
    events = [{"dates": {"count": 12}, "do": COUPON}, {"dates": [0.3333], "do": CALL}]
    [warning] = priced(script("", events=events))["diagnostics"]["warnings"]
    assert warning["code"] == "near_dates" and "`events[1]` at 0.3333 runs before `events[0]`" in warning["message"]


AUTOCALL = "if spot >= 100:\n    pay(100 + 4 * (i + 1))\n    stop()\nif i == 2:\n    pay(spot)"


def note_with_close(close):
    events = [{"dates": [-0.25, 0, 0.25], "do": AUTOCALL, "paid_after": 0.01}]
    return script("", expiry=0.25, events=events, history={"times": [-0.25, 0], "values": [95, close]})


def test_a_note_that_is_called_at_todays_close_is_a_certain_payment():
    result = price(note_with_close(100.2), BLACK_SCHOLES | {"spot": 99.8}, ["delta", "vega"])
    assert result["estimate"] == pytest.approx(108 * math.exp(-0.05 * 0.01), abs=1e-10)
    assert [greek["estimate"] for greek in result["greeks"].values()] == [0, 0]


@pytest.mark.parametrize(("close", "shift"), [(100.2, -0.1), (99.8, 0.1)])
def test_no_scenario_moves_todays_close(close, shift):
    note = note_with_close(close)
    [scenario] = book([{"contract": note}], scenarios=[{"spot_shift": shift}], method={"abs_tolerance": 0.03})[
        "scenarios"
    ]

    def alive(spot):
        market, digital = BLACK_SCHOLES | {"spot": spot}, option("binary", expiry=0.25)
        shares = formula(digital | {"option": "put", "pays": "asset"}, market)
        return (112 * formula(digital, market) + shares) * math.exp(-0.05 * 0.01)

    expected = 0 if close > 100 else alive(110) - alive(100)
    assert abs(scenario["pnl"]["estimate"] - expected) <= 4 * scenario["pnl"]["standard_error"] + 1e-9 < 0.4


def test_todays_choice_is_still_open_after_its_close():
    put = script("exercise(200 - spot)", [0, 1], history={"times": [0], "values": [90]})
    assert price(put)["estimate"] == pytest.approx(110)


def test_an_asian_takes_todays_fixing():
    asian = option("asian", fixings=[-0.5, 0, 1], past_fixings=[90, 120])
    assert_close(price(asian), formula(option("european", strike=90)) / 3)
