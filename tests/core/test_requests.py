"""Bad input gets an error that names the field and the mend, and loose input the clean form's result."""

import contextlib
import json
import math
import re
from datetime import date

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pricing
from pricing.request import PriceRequest
from tests.support.requests import BLACK_SCHOLES, REGIMES, assets, basket, digits, option, price, request, warning_codes

CALL = option("european")
ON_THREE = option("european", underlying=basket(1, 1, 1))
NOT_DEFINITE = [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]


def market(**changes):
    return request(CALL, BLACK_SCHOLES | changes)


@pytest.mark.parametrize(
    ("body", "pointer", "words"),
    [
        (market(volatility=-0.2), "/model/volatility", "greater than or equal to 0"),
        (market(volatility=math.nan), "/model/volatility", "finite"),
        (market(spot=math.inf), "/model/spot", "finite"),
        (market(spot=True), "/model/spot", "not true or false"),
        (market(volatility="0,2"), "/model/volatility", "comma"),
        (market(rate="5%"), "/model/rate", "0.2 for 20%"),
        (market(rate=[0.05]), "/model/rate", "a number or"),
        (market(volatilty=0.2), "/model/volatilty", "Did you mean 'volatility'"),
        (market(**{"a/b": None}), "/model/a~1b", "Unknown field"),
        (market(type="bs"), "/model/type", "black_scholes"),
        (market(rate={"times": [2, 1], "values": [0, 0]}), "/model/rate/times/1", "Sort"),
        (market(volatility={"times": [1, 2], "values": [0.3, 0.1]}), "/model/volatility/values/1", "arbitrage"),
        (market(dividends=[{"time": 0.5}]), "/model/dividends/0/amount", "required"),
        (request(option("european", expiry=200), BLACK_SCHOLES | {"rate": 50}), "/model", "overflow"),
        ({"model": BLACK_SCHOLES}, "/contract", "required"),
        (request(option("european", expiry=-1)), "/contract/expiry", "expired"),
        (request(option("european", expiry="2028-01-01")), "/contract/expiry", "valuation_date"),
        (request(option("european", expiry="03/04/2027")), "/contract/expiry", "ambiguous"),
        (request(CALL) | {"valuation_date": "2027-02-30"}, "/valuation_date", "No such date"),
        (request(option("asian", fixings=[0.5, 2])), "/contract/fixings/1", "after the expiry"),
        (request(option("asian", fixings=[-0.1, 1])), "/contract/past_fixings", "before today"),
        (request(option("asian", fixings=[])), "/contract/fixings", "nothing to average"),
        (request(option("asian", fixings=[1], strike_type="floating")), "/contract/strike", "Drop it"),
        (request(option("barrier", knock="out")), "/contract/upper", "needs"),
        (request(option("barrier", knock="out", lower=120, upper=110)), "/contract/lower", "below"),
        (request(option("barrier", knock="in", lower=80, rebate_paid="hit")), "/contract/rebate_paid", "expiry"),
        (request(option("binary", pays="asset", cash=5)), "/contract/cash", "Drop"),
        (request(option("compound", inner=option("european", expiry=0.5))), "/contract/inner/expiry", "before"),
        (request(CALL, assets(2)), "/contract/underlying", "Required"),
        (request(ON_THREE, assets(2)), "/contract/underlying/weights", "one for each asset"),
        (request(ON_THREE, assets(3, NOT_DEFINITE)), "/model/correlation", "smallest eigenvalue is -0.8"),
        (request(ON_THREE, assets(3, rate=0.05)), "/model/assets/0/rate", "Unknown field"),
        (request(CALL, assets(101)), "/model/assets", "at most 100"),
        (request(CALL, REGIMES | {"start": [0.5, 0.4]}), "/model/start", "add up to 1"),
        (request(CALL, paths=100, abs_tolerance=1), "/method/paths", "not both"),
        (request(CALL, paths=10**12), "/method/paths", "less than"),
        (request(CALL, paths=10**11, steps=1_000), "/method/paths", "fewer paths"),
        (request(CALL, scheme="qe"), "/method/scheme", "exact, euler, milstein"),
        (request(CALL, exercise={}), "/method/exercise", "bermudan"),
        (request(CALL, greeks_by="bump"), "/method/greeks_by", "No Greek"),
        (request(CALL, type="analytic", paths=10), "/method/paths", "Does not apply"),
        (request(CALL, greeks=["vanna"]), "/greeks/0", "delta"),
        (request(option("asian", fixings={"count": 12}), steps=5), "/method/steps", "12 dates"),
        (request(option("lookback"), variance_reduction=["conditioning"]), "/method/variance_reduction", "antithetic"),
        (request(option("american"), exercise={"inner_paths": 10}), "/method/exercise/inner_paths", "nested"),
        (
            request(option("american"), exercise={"upper_bound": "random_tree"}),
            "/method/exercise/upper_bound",
            "leaves",
        ),
    ],
)
def test_refusal(body, pointer, words):
    with pytest.raises(pricing.RequestError) as refusal:
        pricing.price(body)
    assert refusal.value.errors[0].pointer == pointer
    assert words in refusal.value.errors[0].detail


def test_the_suggested_correlation_matrix_prices():
    with pytest.raises(pricing.RequestError) as refusal:
        price(ON_THREE, assets(3, NOT_DEFINITE))
    suggested = json.loads(re.search(r"\[\[.*\]\]", str(refusal.value))[0])
    assert np.array(suggested) == pytest.approx(np.sign(NOT_DEFINITE) * (0.5 + 0.5 * np.eye(3)), abs=1e-5)
    assert price(ON_THREE, assets(3, suggested))["estimate"] > 200


def test_loose_forms_give_the_clean_result():
    contract = {"type": " European", "option": "Call", "strike": "10.0e1", "expiry": " 1.0 ", "underlying": None}
    loose = {
        "contract": contract,
        "model": BLACK_SCHOLES | {"rate": "5e-2", "dividends": None},
        "method": {"seed": "0", "sampling": "SOBOL"},
    }
    assert digits(pricing.price(loose | {"greeks": ["Delta"]})) == digits(price(CALL, greeks=["delta"]))


def years_to(written):
    return PriceRequest.read(
        request(option("european", expiry=written)) | {"valuation_date": "1 Jan 2027"}
    ).contract.expiry


@pytest.mark.parametrize(
    "written",
    [
        *("2027/03/01", "2027.3.1", "20270301", "2027-03-01T00:00:00Z", "2027-Mar-01", "1 Mar 2027", "01-Mar-2027"),
        *("01MAR2027", "1st March 2027", "March 1, 2027", "Mar. 1 2027", " Monday, March 1, 2027 ", "mon 1 mar 2027"),
        "1\N{NO-BREAK SPACE}March\N{NO-BREAK SPACE}2027",
    ],
)
def test_a_date_that_can_mean_only_one_day_is_read(written):
    assert years_to(written) == pytest.approx(59 / 365)


@given(st.dates(date(2027, 1, 2), date(2099, 1, 1)), st.sampled_from(["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y"]))
def test_day_and_month_in_numbers_are_never_guessed(day, form):
    if day.day > 12 or day.day == day.month:
        assert years_to(day.strftime(form)) == pytest.approx((day - date(2027, 1, 1)).days / 365)
    else:
        with pytest.raises(pricing.RequestError, match="ambiguous"):
            years_to(day.strftime(form))


@pytest.mark.parametrize(
    ("written", "words"),
    [
        ("01-Mar-27", "four digits"),
        ("March 2027", "a day"),
        ("1 Mrz 2027", "not known"),
        ("Friday, 1 March 2027", "is a Monday"),
        ("31 Apr 2027", "No such date"),
        ("2027-03-01 16:00", "time of day"),
    ],
)
def test_other_dates_are_refused(written, words):
    with pytest.raises(pricing.RequestError, match=words):
        years_to(written)


@pytest.mark.parametrize("changes", [{"volatility": 20}, {"rate": 5}, {"dividend_yield": 2}])
def test_percentages_are_pointed_out(changes):
    assert "percentage" in warning_codes(price(CALL, BLACK_SCHOLES | changes, max_seconds=2))


json_values = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["type", "count", "times", "x"]), inner)
    ),
    max_leaves=5,
)
RICH = request(
    option("barrier", knock="out", lower=80, monitoring={"count": 3}, rebate=1), paths=256, max_seconds=1, seed=1
)
FIELDS = [(part, name) for part in ("contract", "model", "method") for name in RICH[part]]


@pytest.mark.long
@given(st.sampled_from(FIELDS), json_values)
def test_any_value_in_any_field_is_priced_or_refused(field, value):
    with contextlib.suppress(pricing.RequestError):
        assert math.isfinite(pricing.price(RICH | {field[0]: RICH[field[0]] | {field[1]: value}})["estimate"])
