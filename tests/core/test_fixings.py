"""Closes that are given once for an asset, the date of a script's state, and points of the market that have expired."""

import math

import pytest

import pricing
from tests.core.test_portfolio import book
from tests.support.requests import BLACK_SCHOLES, assert_close, digits, formula, option, request, script, warning_codes
from tests.support.smiles import index_quotes, on_quotes

TODAY = {"valuation_date": "2027-01-08"}
CLOSES = {"2027-01-07": 104, "2027-01-04": 98, "2027-01-06": 88, "2027-01-05": 101}
PAST, LATER = sorted(CLOSES), ["2027-04-08", "2027-07-08"]


def with_closes(closes=CLOSES, model=BLACK_SCHOLES):
    return model | {"fixings": {"times": list(closes), "values": list(closes.values())}}


def priced(contract, model=BLACK_SCHOLES, **top):
    return pricing.price(request(contract | {"expiry": contract.get("last", LATER[-1])}, model) | TODAY | top)


def refusal(contract, model):
    with pytest.raises(pricing.RequestError) as raised:
        priced(contract, model)
    [fault] = raised.value.errors
    return fault


def adding(dates=PAST, **terms):
    """It pays the sum of the spots on these dates, today."""
    events = [{"dates": dates, "do": "total += spot"}, {"dates": [TODAY["valuation_date"]], "do": "pay(total)"}]
    return script("", events=events, state={"total": 0}) | terms


def test_a_script_reads_its_past_dates_from_the_fixings():
    assert priced(adding(), with_closes())["estimate"] == sum(CLOSES.values())


def test_only_dates_after_the_state_are_run():
    result = priced(
        adding(state={"total": 1000}, state_as_of="2027-01-05"), with_closes({"2027-01-06": 88, "2027-01-07": 104})
    )
    assert (result["estimate"], warning_codes(result)) == (1192, [])


def test_a_trades_own_history_comes_before_the_fixings():
    assert priced(adding(history={"times": PAST, "values": [1, 2, 3, 4]}), with_closes())["estimate"] == 10


def test_a_payment_that_the_state_hides_is_warned_of():
    coupon = script("", events=[{"dates": ["2027-01-06"], "do": "pay(5)", "paid_after": "5B"}])
    hidden, seen = (priced(coupon | {"state_as_of": day}) for day in ("2027-01-06", "2027-01-05"))
    assert (hidden["estimate"], "past_dates" in warning_codes(hidden)) == (0, True)
    assert seen["estimate"] == pytest.approx(5 * math.exp(-0.05 * 5 / 365))


def test_a_missing_fixing_names_the_asset_and_the_date_and_spoils_only_its_trade():
    closes = with_closes({day: close for day, close in CLOSES.items() if day != "2027-01-06"})["fixings"]
    listed = [
        {"name": "X", "spot": 100, "volatility": 0.2},
        {"name": "Y", "spot": 9, "volatility": 0.2, "fixings": closes},
    ]
    market = {"type": "multi_asset", "rate": 0.05, "correlation": 0, "assets": listed}
    trades = [{"contract": adding(dates) | {"expiry": 1}, "assets": ["Y"]} for dates in (PAST, PAST[-1:])]
    lacking, whole = book(trades, model=market, **TODAY)["trades"]
    [fault] = lacking["error"]["errors"]
    assert (fault["pointer"], whole["result"]["estimate"]) == ("/model/assets/1/fixings", 104)
    assert fault["detail"].startswith("Y has no fixing")
    assert "2027-01-06" in fault["detail"]


def test_a_close_that_is_taken_today_does_not_move_though_another_assets_does():
    closed = {"spot": 100, "volatility": 0.2, "fixings": {"times": [0], "values": [103]}}
    market = {"type": "multi_asset", "rate": 0, "correlation": 0, "assets": [closed, {"spot": 50, "volatility": 0.2}]}
    result = priced(script("pay(spots[0] + spots[1])", [0]), market, greeks=["delta"], scenarios=[{"spot_shift": 0.1}])
    assert result["estimate"] == 153
    assert result["greeks"]["delta"]["estimate"] == pytest.approx([0, 1])
    assert result["scenarios"][0]["pnl"]["estimate"] == pytest.approx(5)


def test_an_option_that_expires_on_todays_close_has_no_delta():
    body = request(option("european", expiry=0), with_closes({0: 107}), ["delta"])
    result = pricing.price(body)
    assert (result["estimate"], result["greeks"]["delta"]["estimate"]) == (7, 0)


NOTE = {"type": "autocallable", "call_level": 110, "coupon": 0.02, "coupon_barrier": 90, "memory": True}
BARRIER = option("barrier", knock="in", monitoring=PAST + LATER)


@pytest.mark.parametrize(
    ("contract", "told"),
    [
        (option("asian", fixings=PAST + LATER), {"past_fixings": [CLOSES[day] for day in PAST]}),
        (BARRIER | {"lower": 88}, {"touched": True}),
        (BARRIER | {"lower": 87}, {"touched": False}),
        (option("lookback", "put", monitoring=PAST + LATER), {"running_min": 88}),
        (NOTE | {"observation_dates": PAST[:3] + LATER}, {"missed_coupons": 1}),
    ],
)
def test_built_in_contracts_read_the_fixings(contract, told):
    result = priced(contract, with_closes())
    assert digits(result) == digits(priced(contract | told))
    assert "past_dates" not in warning_codes(result)


def test_an_autocallable_that_the_fixings_show_to_be_called_is_worth_nothing():
    result = priced(NOTE | {"observation_dates": PAST + LATER, "call_level": 101}, with_closes())
    assert (result["estimate"], warning_codes(result)) == (0, ["nothing_to_pay"])


@pytest.mark.parametrize(
    ("contract", "model", "pointer"),
    [
        (adding(), BLACK_SCHOLES, "/contract/history"),
        (adding(state_as_of="2027-01-04"), BLACK_SCHOLES, "/model/fixings"),
        (adding(state_as_of="2027-01-09"), with_closes(), "/contract/state_as_of"),
        (adding(state_as_of="2027-01-04", state_is_current=True), with_closes(), "/contract/state_as_of"),
        (option("asian", fixings=PAST + LATER), BLACK_SCHOLES, "/contract/past_fixings"),
        (adding(), BLACK_SCHOLES | {"fixings": {"times": [PAST[0]] * 2, "values": [1, 2]}}, "/model/fixings/values/1"),
        (adding(), BLACK_SCHOLES | {"fixings": {"times": PAST, "values": [1]}}, "/model/fixings/values"),
    ],
)
def test_refusals(contract, model, pointer):
    assert refusal(contract, model).pointer == pointer


def test_a_trade_may_have_a_calendar_of_its_own():
    def counting(**trade):
        days = {"every": "1B", "end": "2027-01-22"}
        return {"contract": script("pay(1)", days, expiry="2027-01-22")} | trade

    trades = [counting(), counting(calendar="XNYS"), counting(calendar="nowhere")]
    usual, new_york, unknown = book(trades, model=BLACK_SCHOLES | {"rate": 0}, calendar="XETR", **TODAY)["trades"]
    # New York is closed on 18 January, for Martin Luther King Day.
    assert (usual["result"]["estimate"], new_york["result"]["estimate"]) == (10, 9)
    assert unknown["error"]["errors"][0]["pointer"].startswith("/trades/2/calendar")


def test_points_of_curves_that_have_expired_are_dropped_and_keep_their_pointers():
    live = {"times": [0.5, 2], "values": [0.03, 0.04]}, {"times": [0.5, 2], "values": [0.2, 0.25]}
    stale = [{"times": [-0.2, -0.1, *curve["times"]], "values": [0.9, 0.1, *curve["values"]]} for curve in live]
    fresh, result = (
        pricing.price(
            request(option("european"), BLACK_SCHOLES | {"rate": rate, "volatility": volatility})
            | {"sensitivities": ["/model/rate", "/model/volatility"]}
        )
        for rate, volatility in (live, stale)
    )
    assert_close(
        result, formula(option("european"), BLACK_SCHOLES | dict(zip(("rate", "volatility"), live, strict=True)))
    )
    assert warning_codes(result) == ["expired_points"] * 2
    assert [slope["input"][-1] for slope in result["sensitivities"]] == ["2", "3"] * 2
    for slope, same in zip(result["sensitivities"], fresh["sensitivities"], strict=True):
        assert slope["estimate"] == pytest.approx(same["estimate"], rel=1e-6)


@pytest.mark.long
def test_quotes_that_have_expired_are_dropped():
    live = index_quotes((0.5, 1))
    stale = live | {"times": [-0.01, 0, *live["times"]], "values": [[0.9] * 10, [0.1] * 10, *live["values"]]}
    top = {"sensitivities": ["/model/surface"], "scenarios": [{"volatility_shift": 0.01, "days": 1}]}
    fresh, result = (
        pricing.price(request(option("european"), on_quotes(quotes), paths=4096) | top) for quotes in (live, stale)
    )
    assert (result["estimate"], result["scenarios"][0]["pnl"]) == (fresh["estimate"], fresh["scenarios"][0]["pnl"])
    assert "expired_points" in warning_codes(result)
    assert result["sensitivities"][0] == fresh["sensitivities"][0] | {"input": "/model/surface/values/2/0"}


def test_a_state_dated_to_seven_digits_has_that_dates_events_in_it():
    events = [{"dates": {"count": 3, "start": -1, "end": 0}, "do": "count += 1"}, {"dates": [0], "do": "pay(count)"}]
    counted = script("", events=events, state={"count": 1}, state_as_of=-0.6666667)
    assert pricing.price(request(counted))["estimate"] == 3


def test_a_lookback_that_is_monitored_today_takes_todays_close():
    today = TODAY["valuation_date"]
    lookback = option("lookback", monitoring=[today], expiry=today)
    assert pricing.price(request(lookback, with_closes({today: 107})) | TODAY)["estimate"] == 7


@pytest.mark.parametrize("terms", [{"type": "american"}, {"type": "bermudan", "exercise_dates": [0]}])
def test_early_exercise_that_expires_today_settles_on_todays_close(terms):
    model = with_closes({TODAY["valuation_date"]: 107})
    assert pricing.price(request(option("", expiry=0) | terms, model, exercise={}) | TODAY)["estimate"] == 7


def test_a_close_of_zero_is_warned_of():
    assert warning_codes(priced(adding(), with_closes(CLOSES | {"2027-01-05": 0}))) == ["zero_fixings"]


def test_payments_are_made_on_the_dates_listed():
    listed = {"dates": [-0.2, -0.1, 0.5], "do": "pay(i)", "paid_on": [-0.15, 0.1, 2]}
    result = pricing.price(request(script("", events=[listed], history={"times": [], "values": []})))
    assert result["estimate"] == pytest.approx(math.exp(-0.005) + 2 * math.exp(-0.1))


@pytest.mark.parametrize(
    ("terms", "pointer"),
    [({"paid_on": [1]}, ""), ({"paid_on": [0.5, 0.9]}, "/1"), ({"paid_on": [1, 1], "paid_after": 0.1}, "")],
)
def test_bad_payment_dates(terms, pointer):
    contract = script("", events=[{"dates": [0.2, 0.95], "do": "pay(1)"} | terms])
    with pytest.raises(pricing.RequestError) as raised:
        pricing.price(request(contract))
    assert raised.value.errors[0].pointer == f"/contract/events/0/paid_on{pointer}"
