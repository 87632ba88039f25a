"""The first draws of `make validate`, and the rules by which it judges."""

import math

import pytest

from tests.validation import judging
from tests.validation.draws import CONTRACTS, MODELS, draw
from tests.validation.references import reference

# As many as fit in half a minute of one core with no reference cached. They stop at a loose tolerance and not by the
# clock, so that they are the same on every run.
DRAWS, SECONDS, TOLERANCE, GREEKS_TOLERANCE = 24, 60, 0.02, 0.2
BODY = {"contract": {"type": "european"}, "model": {"spot": 100}}
RESULT = {"estimate": 10.0, "confidence_interval": {"lower": 9.9, "upper": 10.4}}


@pytest.mark.parametrize("index", [pytest.param(k, marks=[pytest.mark.long] * (k >= DRAWS // 2)) for k in range(DRAWS)])
def test_a_draw_agrees_with_its_reference(index):
    body = draw(0, index, SECONDS)
    body["method"] |= {"rel_tolerance": TOLERANCE} | ({"greeks_tolerance": GREEKS_TOLERANCE} if body["greeks"] else {})
    record = judging.trial(body, reference(body))
    assert not judging.faults(record), body
    assert record["result"]["diagnostics"]["stopped_by"] in ("tolerance", "exact")


def test_a_draw_depends_on_its_seed_and_index_alone():
    forwards = [draw(3, index) for index in range(20)]
    assert forwards == [draw(3, index) for index in reversed(range(20))][::-1]
    assert all(body != draw(4, index) for index, body in enumerate(forwards))


def test_the_sweep_draws_every_contract_and_model():
    bodies = [draw(0, index) for index in range(500)]
    assert {body["contract"]["type"] for body in bodies} == set(CONTRACTS)
    assert {body["model"]["type"] for body in bodies} == set(MODELS)


@pytest.mark.parametrize(("value", "miss"), [(10.001, 0), (10.205, 0.5), (9.695, 3)])
def test_a_miss_is_measured_on_its_own_side_after_the_precision(value, miss):
    assert judging.price_miss(BODY, RESULT, {"value": value, "precision": 0.005}) == pytest.approx(miss)


def test_a_rough_reference_judges_nothing():
    result = RESULT | {"greeks": {"delta": {"estimate": [0.5, 0.5], "standard_error": [0.01, 0.01]}}}
    assert judging.price_miss(BODY, result, {"value": 20.0, "precision": 0.1}) is None
    misses = judging.greek_misses(result, {"delta": {"value": [0.551, 0.9], "precision": [0.001, 0.1]}})
    assert misses == {"delta[0]": pytest.approx(5)}


@pytest.mark.parametrize("estimate", [10.0, math.nan])
def test_a_miss_with_no_error_or_no_number_is_the_worst(estimate):
    result = {"estimate": estimate, "confidence_interval": {"lower": estimate, "upper": estimate}}
    assert judging.price_miss(BODY, result, {"value": 10.1, "precision": 0.0}) == math.inf


def test_the_sweep_fails_on_one_price_or_refusal_but_allows_a_rare_greek():
    def record(price=0.5, delta=1.0, raised=None):
        return {"raised": raised, "verdicts": {"price": price, "greeks": {"delta": delta}}}

    sound = [record()] * 500
    assert judging.passes([*sound, record(delta=5.0), record(price=None)])
    assert not judging.passes([*sound, record(delta=5.0), record(delta=5.0)])
    assert not judging.passes([*sound, record(price=2.1)])
    assert not judging.passes([*sound, record(raised="ValueError()")])
