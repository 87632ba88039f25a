"""Calendars, schedules by period, business-day counts, and curves of discount factors."""

import math
from datetime import date, timedelta

import pytest
import QuantLib as ql  # noqa: N813

import pricing
from tests.support.requests import BLACK_SCHOLES, formula, option, price, warning_codes

NEW_YORK, LONDON = ql.UnitedStates(ql.UnitedStates.NYSE), ql.UnitedKingdom(ql.UnitedKingdom.Exchange)
PEERS = {None: ql.WeekendsOnly(), "XNYS": NEW_YORK, ("XNYS", "xlon"): ql.JointCalendar(NEW_YORK, LONDON)}
ROLLS = {"following": ql.Following, "preceding": ql.Preceding, "modified_following": ql.ModifiedFollowing}
ROLLS["none"] = ql.Unadjusted


def asian(fixings, expiry="2029-08-31", today="2027-03-31", **top):
    contract = option("asian", expiry=expiry, fixings=fixings, average="geometric")
    body = {"valuation_date": today, "contract": contract, "model": BLACK_SCHOLES, "method": {"type": "analytic"}}
    return pricing.price(body | top)


def dates(result):
    return result["diagnostics"]["schedules"]["/contract/fixings"]


@pytest.mark.parametrize("calendar", PEERS)
@pytest.mark.parametrize("roll", ROLLS)
def test_periods_roll_as_in_quantlib(calendar, roll):
    start, end = ql.Date(31, 3, 2027), ql.Date(31, 8, 2029)
    for every in ("1M", "3M", "1Y", "2W", "10D"):
        days = (PEERS[calendar].adjust(start + k * ql.Period(every), ROLLS[roll]) for k in range(1, 100))
        expected = [day.ISO() for day in days if day < end] + [end.ISO()]
        assert dates(asian({"every": every, "roll": roll}, calendar=calendar)) == expected


@pytest.mark.parametrize("day_count", ["act/365f", "act/360", "act/act", "30/360", "bus/252"])
def test_a_schedule_prices_as_the_dates_that_it_reports(day_count):
    top = {"calendar": "XNYS", "day_count": day_count}
    periodic = asian({"every": "1m"}, **top)
    assert len(dates(periodic)) == 29
    assert periodic["estimate"] == asian(dates(periodic), **top)["estimate"]


@pytest.mark.parametrize("start", ["2027-03-31", "2027-07-03"])
def test_business_day_periods(start):
    first = ql.DateParser.parseISO(start)
    expected = [NEW_YORK.advance(first, 2 * k, ql.Days).ISO() for k in range(1, 200)]
    assert dates(asian({"every": "2B", "start": start}, expected[-1], calendar="XNYS")) == expected


@pytest.mark.parametrize("start", ["2027-04-30", "2027-02-26", "2027-07-31"])
@pytest.mark.parametrize("every", ["1M", "3M", "1Y"])
def test_month_ends_as_in_quantlib(start, every):
    first, end = ql.DateParser.parseISO(start), ql.Date(31, 10, 2030)
    days = (NEW_YORK.endOfMonth(first + k * ql.Period(every)) for k in range(1, 50))
    result = asian({"every": every, "start": start, "end_of_month": True}, end.ISO(), "2027-02-26", calendar="XNYS")
    assert dates(result) == [day.ISO() for day in days if day < end] + [end.ISO()]
    assert warning_codes(result) == []


def test_a_last_period_of_a_few_days_gets_a_warning():
    quarterly = {"every": "3M", "start": "2027-04-30"}
    [warning] = asian(quarterly, "2028-10-31")["diagnostics"]["warnings"]
    assert warning["code"] == "short_period"
    assert all(words in warning["message"] for words in ("2028-10-30 and 2028-10-31", "set `end_of_month`"))
    assert warning_codes(asian(quarterly, "2028-11-30")) == warning_codes(asian({"every": "1W"}, "2027-04-08")) == []


@pytest.mark.parametrize("terms", [{"every": "3M", "start": "2027-04-29"}, {"every": "2W"}])
def test_month_ends_that_play_no_part_are_pointed_out(terms):
    assert warning_codes(asian(terms | {"end_of_month": True})) == ["unused_field"]


def test_business_252_counts_as_quantlib_does():
    counter, today = ql.Business252(NEW_YORK), date(2027, 3, 22)
    for end in (today + timedelta(days) for days in (1, 5, 6, 109, 1_000)):
        years = counter.yearFraction(ql.Date.from_date(today), ql.Date.from_date(end))
        found = asian([end.isoformat()], end.isoformat(), today.isoformat(), day_count="bus/252", calendar="XNYS")
        # A closed day comes a moment before the open one that has the same count.
        years -= 1e-11 * (NEW_YORK.adjust(ql.Date.from_date(end)).to_date() - end).days
        assert found["estimate"] == pytest.approx(formula(option("european", expiry=years)), rel=1e-10)


def test_own_holidays_and_other_weekends():
    week = {"fixings": {"every": "1B"}, "expiry": "2027-04-06"}
    assert dates(asian(**week, calendar={"holidays": ["2 Apr 2027"]})) == ["2027-04-01", "2027-04-05", "2027-04-06"]
    assert dates(asian(**week, calendar="XSAU")) == ["2027-04-01", "2027-04-04", "2027-04-05", "2027-04-06"]
    closure = ["XSAU", {"holidays": ["2027-04-05"]}]
    assert dates(asian(**week, calendar=closure)) == ["2027-04-01", "2027-04-04", "2027-04-06"]


def test_a_day_that_the_day_count_puts_at_today_is_not_lost():
    from_saturday = asian({"every": "1B"}, "2027-04-06", "2027-04-03", day_count="bus/252")
    assert dates(from_saturday) == ["2027-04-05", "2027-04-06"]


@pytest.mark.parametrize(
    ("changes", "pointer", "words"),
    [
        ({"calendar": "XNSY"}, "/calendar", "Did you mean"),
        ({"calendar": ["XNYS", "Narnia"]}, "/calendar/1", "Unknown calendar"),
        ({"calendar": "XNSE", "expiry": "2037-01-05"}, "/contract/fixings", "covers 2001 to 2035, and not 2036"),
        ({"calendar": "XLON", "day_count": "bus/252", "expiry": "2140-01-05"}, "/contract/expiry", "not 2140"),
        ({"calendar": "XTAE"}, "/calendar", "Unknown calendar. Use"),
        ({"fixings": [0.5, 0.75001], "expiry": 0.75}, "/contract/fixings/1", "after the expiry"),
        ({"fixings": ["3M"]}, "/contract/fixings/0", "A period is not a time"),
        ({"expiry": 20270301}, "/contract/expiry", "a date in quotes"),
        ({"today": None, "expiry": 1}, "/contract/fixings", "valuation_date"),
        ({"fixings": {"every": "monthly"}}, "/contract/fixings/every", '"3M"'),
        ({"fixings": {"every": "0D"}}, "/contract/fixings/every", "from 1"),
        ({"fixings": {"every": "1D"}, "expiry": 100}, "/contract/fixings/every", "at most 20000"),
        ({"fixings": {"every": "1M", "start": "2030-01-01"}}, "/contract/fixings/start", "2029-08-31"),
        ({"fixings": {"every": "1M", "count": 3}}, "/contract/fixings/every", "Unknown field"),
    ],
)
def test_bad_dates_are_refused(changes, pointer, words):
    with pytest.raises(pricing.RequestError) as refusal:
        asian(**{"fixings": {"every": "1M"}} | changes)
    assert refusal.value.errors[0].pointer == pointer and words in refusal.value.errors[0].detail


def test_a_calendar_that_plays_no_part_is_pointed_out():
    assert warning_codes(asian({"count": 4}, calendar="XNYS")) == ["unused_field"]
    assert warning_codes(asian({"every": "1M"}, calendar="XNYS")) == []


def test_discount_factors_are_their_zero_rates():
    times, factors = [0, 0.5, 2], [1, 0.985, 0.93]
    zeros = {"times": times[1:], "values": [-math.log(0.985) / 0.5, -math.log(0.93) / 2]}
    given, expected = (
        price(option("european"), BLACK_SCHOLES | {"rate": rate}, ["rho"], type="analytic")
        for rate in ({"times": times, "discount_factors": factors}, zeros)
    )
    assert given["estimate"] == pytest.approx(expected["estimate"], rel=1e-12)
    assert given["greeks"]["rho"]["estimate"] == pytest.approx(expected["greeks"]["rho"]["estimate"], rel=1e-8)
    assert warning_codes(given) == []


@pytest.mark.parametrize("values", [[0.985, 0.97], [1.002, 1.005], [0.95, 0.3]])
def test_discount_factors_sent_as_rates_get_a_warning(values):
    model = BLACK_SCHOLES | {"rate": {"times": [0.5, 1], "values": values}}
    assert warning_codes(price(option("european"), model, type="analytic")) == ["discount_factors"]


def test_cash_flows_have_their_dates_alone_in_a_book_and_at_a_solution():
    events = [{"dates": ["2027-07-02", "2027-12-31"], "paid_after": "1B", "do": "pay(coupon * spot)"}]
    contract = {"type": "script", "expiry": "2027-12-31", "parameters": {"coupon": 1}, "events": events}
    market = {
        "valuation_date": "2027-01-04",
        "model": {"type": "black_scholes", "spot": 1, "rate": 0, "volatility": 0.2},
    }
    trades = [{"contract": contract | {"parameters": {"coupon": coupon}}} for coupon in (1, 2, 3)]
    results = [
        pricing.price(market | {"contract": contract}),
        pricing.price(market | {"contract": contract, "solve": {"parameter": "coupon", "price": 3}}),
        *(trade["result"] for trade in pricing.price_portfolio(market | {"trades": trades})["trades"]),
    ]
    for result in results:
        assert [flow["date"] for flow in result["cash_flows"]] == ["2027-07-05", "2028-01-03"]
