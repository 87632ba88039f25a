"""The Greeks of scripts whose conditions are near the spot, today or soon."""

import itertools
import math

import pytest

from pricing.contracts.script.kinks import kink_distances_until
from pricing.request import PriceRequest
from tests.support.requests import BLACK_SCHOLES, assets, option, request, script
from tests.validation import judging
from tests.validation.references import reference
from tests.validation.script_draws import as_script

LATER = {"dates": [1], "do": "pay(kept * spots[0])"}


@pytest.mark.parametrize(
    ("text", "count", "below", "above"),
    [
        ("kept = log(spot) / spot", 1, math.inf, math.inf),
        ("kept = min(spot, 103)", 1, math.inf, 0.03),
        ("kept = abs(spot - 99)", 1, 0.01, math.inf),
        ("kept = spot // 7", 1, 0.02, 0.05),
        ("kept = spot % 7", 1, 0.02, 0.05),
        ("if spot < 100:\n  stop()", 1, 0, math.inf),
        ("if 90 < spot < 120:\n  pay(1)", 1, 0.1, 0.2),
        ("pay(max(spot, 95) if spot > 110 else 1)", 1, math.inf, 0.1),
        ("unused = max(spot, 99)", 1, math.inf, math.inf),
        # Which asset is the worst is no matter, until it passes the level.
        ("kept = min(spots) < 60", 3, 0.4, math.inf),
        ("kept = min(spots) > 104", 3, math.inf, 0.04),
        ("kept = spots[0] - spots[2] > 2", 3, 0.02, 0.02),
    ],
)
def test_the_room_before_todays_event_takes_another_course(text, count, below, above):
    contract = script("", events=[{"dates": [0], "do": text}, LATER], state={"kept": 1})
    program = PriceRequest.read(request(contract, assets(count))).contract.program(count)
    for found, true in zip(kink_distances_until(program, 0.0), (below, above), strict=True):
        assert 5 / 6 * true <= found <= true


def assert_greeks_hold(built_in, volatility, sharp):
    model = BLACK_SCHOLES | {"volatility": volatility}
    body = request(built_in, model, paths=262_144) | {"greeks": ["delta", "gamma", "theta"]}
    record = judging.trial(as_script(body), true := reference(body))
    assert not judging.faults(record)
    assert record["verdicts"]["greeks"].keys() >= {sharp, "theta"}
    assert record["result"]["greeks"][sharp]["standard_error"] < 0.1 * abs(true[sharp]["value"])


@pytest.mark.parametrize("lowest", [97, 98.5, 99.2])
def test_a_running_minimum_that_today_can_lower(lowest):
    terms = {"type": "lookback", "option": "call", "expiry": 1, "strike_type": "floating", "monitoring": [0.5, 1]}
    assert_greeks_hold(terms | {"running_min": lowest}, 0.15, "gamma")


@pytest.mark.parametrize(("days", "deviations"), list(itertools.product([1, 5], [1, 2, 3, 4, 6])))
def test_a_knock_out_that_is_first_looked_at_soon(days, deviations):
    first = round(days / 365, 6)
    lower = round(100 * math.exp(-deviations * 0.1 * first**0.5), 3)
    assert_greeks_hold(option("barrier", knock="out", lower=lower, monitoring=[first, 0.5, 1]), 0.1, "delta")
