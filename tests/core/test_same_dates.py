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


@pytest.mark.long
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


def on_30_360(today, contract, model=DIVIDEND_CALL, **top):
    return priced(contract, model, top.pop("method", {}), valuation_date=today, day_count="30/360", **top)


def paying(time):
    return {"dividends": [{"time": time, "amount": 5}]}


def flat_quotes(expiry):
    return {"times": [expiry], "strikes": [80, 100, 120], "values": [[0.2] * 3]}


@pytest.mark.parametrize(
    ("today", "quoted", "dividend", "is_paid"),
    [
        ("2027-06-30", "2027-12-31", "2027-12-31", True),
        ("2027-06-30", 0.5, "2027-12-31", True),
        ("2027-07-01", "2027-12-31", "2027-12-31", True),
        ("2027-07-01", "2027-12-31", 0.5, True),
        ("2027-07-01", "2027-12-31", "2028-01-01", False),
    ],
)
def test_a_quote_and_its_calibrated_model_keep_a_tied_dividend_on_its_side(today, quoted, dividend, is_paid):
    market, call = {"spot": 100, "rate": 0.03} | paying(dividend), option("european", expiry="2027-12-31")
    dates = {"valuation_date": today, "day_count": "30/360"}
    calibrated = pricing.calibrate({"type": "local_vol", "quotes": flat_quotes(quoted)} | market | dates)["model"]
    on_quotes = market | {"type": "local_vol", "surface": {"type": "implied"} | flat_quotes(quoted)}
    black = formula(call | {"expiry": 0.5}, DIVIDEND_CALL | {"spot": 100 - 5 * is_paid * math.exp(-0.015)})
    for model in (on_quotes, calibrated) if is_paid else (on_quotes,):
        assert_close(on_30_360(today, call, model), black, precision=1e-3)


@pytest.mark.parametrize(
    ("today", "expiry", "dates", "coupon_times"),
    [
        ("2027-06-30", "2027-12-31", [0.25, 0.5], [0.25, 0.5]),
        ("2027-07-01", 0.5, ["2027-10-01", "2027-12-31"], [0.25, 0.5]),
        ("2027-04-01", "2027-12-31", {"count": 4, "start": "2026-12-31"}, [0.25, 0.5, 0.75]),
    ],
)
def test_years_and_equal_steps_mean_the_tied_day_that_the_request_names(today, expiry, dates, coupon_times):
    terms = {"observation_dates": dates, "coupon": 0.025, "coupon_barrier": 0, "call_level": 500, "notional": 100}
    value = sum(2.5 * math.exp(-0.03 * time) for time in coupon_times) + 100 * math.exp(-0.03 * coupon_times[-1])
    assert_close(on_30_360(today, {"type": "autocallable", "expiry": expiry} | terms), value)


@pytest.mark.parametrize("dates", [{"count": 1, "end": "2027-03-31"}, {"count": 3, "start": "2026-12-31"}])
def test_equal_steps_on_a_31st_come_before_a_dividend_on_the_1st(dates):
    """The second has 31 March too, and then two later dates."""
    note = script("if i == 0:\n    pay(spot)", dates, expiry="2027-09-30")
    assert_close(on_30_360("2027-01-15", note, DIVIDEND_CALL | paying("2027-04-01")), 100)


def test_a_book_keeps_tied_days_on_their_sides_of_a_dividend():
    trades = [{"contract": script("pay(spot)", [day, 1])} for day in ("2027-03-31", "2027-04-01") * 2]
    market = BLACK_SCHOLES | {"rate": 0} | paying("2027-04-01")
    found = book(trades, model=market, valuation_date="2027-01-15", day_count="30/360")
    for trade, expected in zip(found["trades"], (195, 190) * 2, strict=True):
        assert_close(trade["result"], expected)


def test_a_tied_day_after_the_expiry_is_refused_if_a_dividend_parts_them():
    note = script("pay(spot)", ["2027-04-01"], expiry="2027-03-31")
    assert_close(on_30_360("2027-01-15", note), 100)
    with pytest.raises(pricing.RequestError, match="/contract/expiry"):
        on_30_360("2027-01-15", note, DIVIDEND_CALL | paying("2027-04-01"))


@pytest.mark.parametrize(
    ("dates", "times"),
    [(["2026-12-31", "2027-09-30"], [-0.5]), ({"count": 2, "start": "2026-03-30"}, ["2026-12-31"])],
)
def test_a_history_serves_the_tied_day_that_it_may_mean(dates, times):
    terms = {"expiry": "2027-09-30", "state": {"first": 0}, "history": {"times": times, "values": [77]}}
    note = script("if i == 0:\n    first = spot\nelse:\n    pay(first)", dates, **terms)
    assert on_30_360("2027-06-30", note)["estimate"] == pytest.approx(77 * math.exp(-0.03 * 0.25))


@pytest.mark.parametrize("today", ["2027-06-30", "2027-07-01"])
def test_given_paths_in_years_serve_a_tied_day(today):
    given = {"type": "given_paths", "spot": 100, "rate": 0, "times": [0.25, 0.5], "values": [[1, 110], [1, 90]]}
    assert on_30_360(today, option("european", expiry="2027-12-31"), given)["estimate"] == 5


@pytest.mark.parametrize(
    ("contract", "field"),
    [
        (option("lookback", strike=105), "monitoring"),
        (option("barrier", knock="out", lower=90), "monitoring"),
        (option("bermudan", "put"), "exercise_dates"),
    ],
)
def test_a_date_that_is_tied_with_today_leaves_the_greeks_sharp(contract, field):
    """Tomorrow's spot is today's, and changes none of these."""
    later, contract = ["2027-06-30", "2027-09-30"], contract | {"expiry": "2027-09-30"}
    with_it, without = (
        on_30_360("2027-03-30", contract | {field: dates}, greeks=["delta", "gamma", "theta"])["greeks"]
        for dates in (["2027-03-31", *later], later)
    )
    for name, greek in without.items():
        error = math.hypot(greek["standard_error"], with_it[name]["standard_error"])
        assert abs(with_it[name]["estimate"] - greek["estimate"]) <= 4 * error < 0.1 * abs(greek["estimate"]), name


def test_a_lag_that_is_typed_short_still_pays_today():
    note = script("pay(5)", expiry=0, history={"times": ["2027-03-15"], "values": [100]})
    note["events"][0] |= {"dates": ["2027-03-15"], "paid_after": 0.0054794}
    assert priced(note, valuation_date="2027-03-17")["estimate"] == 5


def test_month_ends_have_one_date_in_a_last_month_that_ends_on_a_sunday():
    dates = {"every": "3M", "start": "2027-04-30", "end_of_month": True}
    result = priced(script("pay(1)", dates, expiry="2027-10-31"), valuation_date="2027-04-30")
    assert result["diagnostics"]["schedules"] == {"/contract/events/0/dates": ["2027-07-30", "2027-10-31"]}


def test_an_asian_says_where_it_cannot_take_todays_close():
    assert warning_codes(priced(option("asian", fixings=[0, 0.5, 1], past_fixings=[110]))) == ["past_dates"]
    with pytest.raises(pricing.RequestError, match="send it as the spot"):
        priced(
            option("asian", strike=None, strike_type="floating", expiry=0, fixings=[-0.5, 0], past_fixings=[90, 110])
        )
