"""Scripts with exercise() or call(). References are from tests/validation, unless a source is given."""

import json
import math
import random

import numpy as np
import pytest

import pricing
from pricing.contracts.script.program import Sample
from pricing.contracts.script.signs import may_cost
from pricing.estimation.run import Run
from pricing.methods.exercise.scattered import scattered
from pricing.methods.exercise.setup import Setup
from pricing.request import PriceRequest
from pricing.valuation.problem import Problem
from service.work import answer
from tests.core.test_early_exercise import THESIS_PRICE, assert_brackets
from tests.support import one_path
from tests.support.requests import (
    BLACK_SCHOLES,
    CEV,
    GREEKS,
    HESTON,
    MAX_CALL,
    MERTON,
    REGIMES,
    THESIS_MARKET,
    THESIS_PUT,
    assert_close,
    assets,
    callable_note,
    digits,
    formula,
    option,
    price,
    request,
    script,
    warning_codes,
)
from tests.validation import choice_draws, judging, slopes
from tests.validation.references import reference

QUICK = {"exercise": {"training_paths": 16_384, "inner_paths": 128}}
TINY = {"paths": 256, "exercise": {"training_paths": 512, "inner_paths": 8}}
NOTE_MARKET = BLACK_SCHOLES | {"rate": 0.03, "volatility": 0.25}
NOTE = {"type": "note", "expiry": 2, "periods": 4, "observation_dates": {"count": 8}, "choice": "call", "amount": 100}
NOTE |= {"first_right": 1, "coupon": 5, "coupon_barrier": 80, "forfeits_coupon": False, "knock_in": 75, "strike": 100}
DIVIDENDS = [{"time": 0.5, "amount": 3}, {"time": 1.1, "amount": 3}]


def events(*dated, expiry=1, **terms):
    return {"type": "script", "expiry": expiry, "events": [{"dates": d, "do": do} for d, do in dated], **terms}


def setup_of(contract, model):
    sent = PriceRequest.read(request(contract, model))
    return Setup.of(Problem.of(sent.contract, sent.model, sent.method), sent.method, (), Run())


@pytest.mark.long
def test_a_bermudan_as_a_script_overlaps_the_built_in_one():
    result = price(script("exercise(max(20 - spot, 0))", {"count": 32}), THESIS_MARKET)
    ours, built_in = result["confidence_interval"], price(THESIS_PUT, THESIS_MARKET)["confidence_interval"]
    assert ours["lower"] <= built_in["upper"] and built_in["lower"] <= ours["upper"]
    assert_brackets(result, THESIS_PRICE, 0.0055)


def test_an_issuers_call_mirrors_a_holders_exercise():
    held, sold = (
        price(script(text, {"count": 4}), greeks=["delta"], **TINY)
        for text in ("exercise(100 - spot)", "call(spot - 100)")
    )
    assert held["bounds"]["lower"]["estimate"] < held["bounds"]["upper"]["estimate"]
    for ours, theirs in (("lower", "upper"), ("upper", "lower")):
        assert sold["bounds"][ours]["estimate"] == pytest.approx(-held["bounds"][theirs]["estimate"])
        assert sold["confidence_interval"][ours] == pytest.approx(-held["confidence_interval"][theirs])
    assert sold["greeks"]["delta"]["estimate"] == pytest.approx(-held["greeks"]["delta"]["estimate"])


@pytest.mark.long
def test_a_callable_note_with_a_weekly_knock_in():
    terms = NOTE | {"periods": 8, "observation_dates": {"count": 104}, "first_right": 2, "coupon": 2.5}
    known = reference(request(terms | {"coupon_barrier": 1e-3, "knock_in": 70}, NOTE_MARKET))["price"]
    assert_brackets(price(callable_note(), NOTE_MARKET), known["value"], 0.2, known["precision"])


def test_a_bermudan_asian():
    terms = option("early_average", fixings={"count": 6}, first_right=2)
    known = reference(request(terms))["price"]
    result = price(choice_draws.as_sent(terms), rel_tolerance=3e-3, **QUICK)
    assert_brackets(result, known["value"], 0.006 * known["value"], known["precision"])


@pytest.mark.parametrize(
    ("changes", "model"),
    [
        ({"choice": "exercise", "amount": 95}, NOTE_MARKET),
        ({"forfeits_coupon": True, "allowed_above": 105}, NOTE_MARKET | {"dividends": DIVIDENDS}),
        ({"call_level": 115}, MERTON),
        ({}, REGIMES),
        ({}, CEV | {"rate": 0.03}),
        pytest.param({}, HESTON, marks=pytest.mark.long),
        ({"underlying": {"type": "min"}}, assets(2)),
    ],
)
def test_notes_under_every_model(changes, model):
    known = reference(request(NOTE | changes, model))["price"]
    result = price(choice_draws.as_sent(NOTE | changes), model, rel_tolerance=2e-3, **QUICK)
    assert_brackets(result, known["value"], 0.45, known["precision"])
    assert_close(result, known["value"], sharp=0.225, precision=known["precision"])


@pytest.mark.parametrize("exercise", [{"degree": 0}, {"training_paths": 64}, {"upper_bound": "martingale"}])
def test_a_poor_policy_or_martingale_still_brackets(exercise):
    known = reference(request(NOTE, NOTE_MARKET))["price"]["value"]
    result = price(choice_draws.as_sent(NOTE), NOTE_MARKET, paths=32_768, exercise={"training_paths": 4_096} | exercise)
    assert_brackets(result, known, 12)
    assert result["bounds"]["upper"]["estimate"] - result["bounds"]["lower"]["estimate"] > 0.1


@pytest.mark.long
def test_the_max_call_as_a_script():
    # Andersen and Broadie (2004), table 2: the binomial value.
    result = price(
        events((MAX_CALL["exercise_dates"], "exercise(max(spots) - 100)"), expiry=3),
        assets(2, 0, dividend_yield=0.1),
        rel_tolerance=3e-3,
        **QUICK,
    )
    assert_brackets(result, 13.902, 0.085, precision=3e-3)


def certain(seed, choice):
    """Whether a random script was priced. With no volatility, the best policy has hindsight."""
    dates, spots, yields = [0, 0.25, 0.5, 0.6, 1], np.array([1.1, 0.7, 1.6]), np.array([0.5, -0.6, 0.2])
    contract = one_path.RandomScript(random.Random(seed), choice).contract(dates)
    listed = [{"spot": s, "volatility": 0, "dividend_yield": q} for s, q in zip(spots, yields, strict=True)]
    try:
        expected = one_path.run(contract, {t: spots * np.exp((0.05 - yields) * t) for t in dates}, 0.05)
    except (ArithmeticError, NameError):
        return False
    if not any(f"{choice}(" in event["do"] for event in contract["events"]):
        return False
    result = price(contract, assets(3) | {"assets": listed}, **TINY)
    ends = [bound["estimate"] for bound in result["bounds"].values()]
    assert [*ends, result["estimate"]] == pytest.approx([expected] * 3, rel=1e-4, abs=1e-4), (seed, contract)
    assert sum(flow["estimate"] for flow in result["cash_flows"]) == pytest.approx(result["estimate"], abs=1e-9)
    return True


@pytest.mark.parametrize("choice", ["exercise", "call"])
@pytest.mark.long
def test_random_scripts_in_a_certain_market(choice):
    assert sum(certain(seed, choice) for seed in range(30, 60)) > 10


@pytest.mark.long
def test_a_payment_that_is_shown_to_have_one_sign_never_has_the_other():
    generator, shown = np.random.default_rng(0), 0
    for seed in range(150):
        contract = one_path.RandomScript(random.Random(seed), ("exercise", "call")[seed % 2]).contract([0.5, 1])
        try:
            program = PriceRequest.read(request(contract, assets(3))).contract.program(3)
            state, spots = program.start(64), generator.uniform(0.3, 2, (1, 3, 64))
            for call, is_open in enumerate(may_cost(program)):
                one = program.only(slice(call, call + 1))
                paid = one.advance(Sample(spots, np.zeros(1, int), np.ones((1, 1))), state).paid
                assert is_open or (program.side * paid).min() >= 0, (seed, contract)
                shown += not is_open and bool(program.side) and paid.any()
        except pricing.RequestError:
            continue
    assert shown > 10


def test_a_right_to_walk_away_for_nothing_is_not_skipped():
    # With no carry it is best used on the last date before the payment: a call that expires then.
    model = BLACK_SCHOLES | {"rate": 0}
    result = price(events(([0.25, 0.5], "exercise(0)"), ([1], "pay(spot - 100)")), model, rel_tolerance=5e-3, **QUICK)
    assert_close(result, formula(option("european", expiry=0.5), model), sharp=0.03)


def test_cash_flows_show_when_it_is_called():
    # One choice at half a year, between 100 then and the spot at the end: it is called if the spot is above 100.
    result = price(events(([0.5], "pay(2)\ncall(100)"), ([1], "pay(spot)")), paths=262_144, **QUICK)
    above = formula(option("binary", expiry=0.5)) * math.exp(0.025)
    first, last = result["cash_flows"]
    assert abs(first["exercise_probability"] - above) < 4 * first["exercise_probability_error"] < 0.06
    assert abs(first["estimate"] - (2 + 100 * above) * math.exp(-0.025)) < 4 * first["standard_error"] < 6
    assert (first["stop_probability"], last["stop_probability"]) == (first["exercise_probability"], 0)
    assert first["estimate"] + last["estimate"] == pytest.approx(result["estimate"])


def test_a_stop_is_told_from_a_choice():
    contract = events(([0.5], "if spot > 110:\n  pay(1)\n  stop()\nexercise(50)"), ([1], "pay(10)"))
    first = price(contract, paths=65_536, **QUICK)["cash_flows"][0]
    below = formula(option("binary", "put", 110, 0.5)) * math.exp(0.025)
    assert first["stop_probability"] == pytest.approx(1)
    assert abs(first["exercise_probability"] - below) < 4 * first["exercise_probability_error"] < 0.02


@pytest.mark.parametrize("later", [[], [0.5, 1]])
def test_a_choice_today(later):
    contract = script("pay(1)\nexercise(200 - spot)", [0, *later], expiry=max([0, *later]))
    contract["events"][0]["paid_after"] = 0.5
    result = pricing.price(request(contract, greeks=["delta", "rho"], **TINY) | {"sensitivities": ["/model/rate"]})
    discount = math.exp(-0.025)
    assert result["estimate"] == pytest.approx(101 * discount)
    assert result["greeks"]["delta"]["estimate"] == pytest.approx(-discount)
    for rho in (result["greeks"]["rho"], *result["sensitivities"]):
        assert rho["estimate"] == pytest.approx(-0.5 * 101 * discount, rel=1e-4)
    assert result["cash_flows"][0]["exercise_probability"] == 1


@pytest.mark.parametrize("choice", ["exercise(10.449)", "call(10.452)"])
def test_a_close_choice_today_leaves_both_sides_within_the_errors(choice):
    result = price(events(([0], choice), ([1], "pay(max(spot - 100, 0))")), greeks=["delta"], paths=4_096, **QUICK)
    delta, today = result["greeks"]["delta"], result["cash_flows"][0]
    assert warning_codes(result) == ["near_boundary"]
    assert max(abs(delta["estimate"] - side) for side in (0, 0.6368)) < 1.05 * delta["standard_error"] < 0.7
    assert today["exercise_probability_error"] == pytest.approx(1, abs=0.01)


def test_stops_after_the_last_payment_have_their_chances():
    flows = price(events(([0.5], "call(1)"), ([1], "if spot > 100:\n  stop()")), paths=65_536, **QUICK)["cash_flows"]
    above = formula(option("binary")) * math.exp(0.05)
    assert abs(flows[-1]["stop_probability"] - above) < 4 * flows[-1]["stop_probability_error"] < 0.02


@pytest.mark.parametrize("seed", range(3))
def test_a_branch_beyond_a_narrow_offer_decides_as_on_its_edge(seed):
    # The offer is never worth taking, but a fit on so few spots says anything outside them.
    contract = events(([0.5], "if 98 < spot < 102:\n  exercise(5)"), ([1], "pay(20 if spot > 100 else 0)"))
    vega = price(contract, greeks=["vega"], greeks_by="adjoint", paths=131_072, seed=seed, **QUICK)["greeks"]["vega"]
    expected = price(option("binary", cash=20), greeks=["vega"], type="analytic")["greeks"]["vega"]["estimate"]
    assert abs(vega["estimate"] - expected) < 4 * vega["standard_error"] < 0.08 * abs(expected)


def test_past_choices_were_not_taken():
    contract = events(([-0.5], "total += spot\ncall(0)"), ([1], "pay(total + spot)"), state={"total": 0})
    result = price(contract | {"history": {"times": [-0.5], "values": [20]}})
    assert_close(result, 100 + 20 * math.exp(-0.05))
    assert warning_codes(result) == ["nothing_to_choose"]
    assert result["bounds"]["lower"]["estimate"] == result["bounds"]["upper"]["estimate"] == result["estimate"]


@pytest.mark.parametrize(
    ("text", "kind", "over"),
    [
        ("min(spots / initial)", "min", 0),
        ("max(spots / initial - 1) + 1", "max", 0),
        ("0.5 if any(spots < 0.8 * initial) else 1", "min", 0),
        ("mean(spots / initial)", "basket", 0),
        ("min(spots / fixed)", "min", 3),
    ],
)
def test_the_regression_finds_what_the_script_is_on(text, kind, over):
    dated = ([0.1], "fixed = spots"), ({"count": 4}, "if i < 3:\n  call(1)"), ([1], f"pay({text})")
    contract = events(*dated, parameters={"initial": [80, 100, 125]}, state={"fixed": [0, 0, 0]})
    view = setup_of(contract, assets(3)).survey.view
    assert (view.underlying.type, len(view.over)) == (kind, over)
    weights = np.array(view.underlying.weights)
    assert weights / weights[1] == pytest.approx([1, 1, 1] if over else [1.25, 1, 0.8])


def test_flags_split_the_regression_and_dead_state_is_left_out():
    each = "low = low or spot < 90\ntotal += spot\nspent = spot\nexercise(total * low)"
    survey = setup_of(script(each, {"count": 4}, state={"low": False, "total": 0, "spent": 0}), BLACK_SCHOLES).survey
    assert (survey.flags.size, survey.registers.size) == (1, 1)


@pytest.mark.long
def test_greeks_of_a_note():
    body = request(NOTE, NOTE_MARKET, GREEKS, paths=131_072, **QUICK)
    record = judging.trial(body | {"contract": choice_draws.as_sent(NOTE)}, known := reference(body))
    assert not judging.faults(record) and len(record["verdicts"]["greeks"]) == 5
    for name, found in record["result"]["greeks"].items():
        assert found["method"] == ("adjoint" if name in ("vega", "rho") else "bump")
        assert found["standard_error"] < (0.05 if name in ("delta", "vega", "rho") else 0.25) * abs(
            known[name]["value"]
        )


def test_a_branch_that_is_knocked_in_makes_its_own_choice():
    # The issuer calls at half a year unless it is knocked in then, so a branch that kept its path's choice is far out.
    contract = events(
        ([0.5], "call(60)"), ([0.5], "hit = spot < 95"), ([1], "pay(10 if hit else 200)"), state={"hit": False}
    )
    result = pricing.price(request(contract, paths=65_536, **QUICK) | {"sensitivities": ["/model/spot"]})
    [delta], digital = (
        result["sensitivities"],
        price(option("binary", strike=95, expiry=0.5), greeks=["delta"], type="analytic"),
    )
    expected = (60 - 10 * math.exp(-0.025)) * digital["greeks"]["delta"]["estimate"]
    assert delta["method"] == "adjoint"
    assert abs(delta["estimate"] - expected) < 4 * delta["standard_error"] < 0.05 * expected


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "place"), [(NOTE_MARKET, ("volatility",)), (CEV | {"rate": 0.03}, ("surface", "sigma"))]
)
def test_sensitivities_of_a_note(model, place):
    body = request(choice_draws.as_sent(NOTE), model, paths=65_536, **QUICK)
    [found] = pricing.price(body | {"sensitivities": [slopes.pointer_to(place)]})["sensitivities"]
    assert slopes.miss(found, known := slopes.reference(NOTE, model, place)) < 4
    assert found["standard_error"] < 0.03 * abs(known["value"]) and found["method"] == "adjoint"


def test_the_method_that_comes_back_gives_the_same_digits():
    first = price(callable_note(), paths=1_024, exercise={"training_paths": 2_048, "inner_paths": 8})
    assert digits(price(callable_note(), **first["diagnostics"]["method"])) == digits(first)


def test_in_a_book_with_a_scenario():
    trades = [{"contract": script("exercise(100 - spot)", {"count": 4})}, {"contract": option("european")}]
    body = {
        "model": BLACK_SCHOLES,
        "trades": trades,
        "scenarios": [{"spot_shift": -0.1}],
        "method": QUICK | {"rel_tolerance": 0.01},
    }
    built_in = body | {"trades": [{"contract": option("bermudan", "put", exercise_dates={"count": 4})}, trades[1]]}
    ours, known = (
        json.loads(answer("portfolio", own, Run()))["scenarios"][0]["pnl"] for own in (body, built_in | {"method": {}})
    )
    assert abs(ours["estimate"] - known["estimate"]) < 4 * ours["standard_error"] < 0.3


@pytest.mark.parametrize(
    ("contract", "model", "method", "pointer"),
    [
        (events(([0.5], "exercise(1)"), ([1], "call(1)")), BLACK_SCHOLES, {}, "/contract/events/1/do"),
        (script("exercise(log(spot - 90))", [0.5, 1]), BLACK_SCHOLES, {}, "/contract/events/0/do"),
        (script("exercise(spot)", {"count": 2_049}), BLACK_SCHOLES, {}, "/contract/events"),
        (
            script("w = w + spot\nexercise(w[0])", [0.5, 1], state={"w": list(range(1_001))}),
            BLACK_SCHOLES,
            {},
            "/contract/state",
        ),
        (script("pay(1)"), BLACK_SCHOLES, {"exercise": {"degree": 2}}, "/method/exercise"),
        (callable_note(), BLACK_SCHOLES, {"exercise": {"upper_bound": "none"}}, "/method/exercise/upper_bound"),
        (callable_note(), BLACK_SCHOLES, {"exercise": {"upper_bound": "nested"}}, "/method/exercise/upper_bound"),
        (callable_note(), BLACK_SCHOLES, {"exercise": {"basis": "hermite"}}, "/method/exercise/basis"),
        (callable_note(), BLACK_SCHOLES, {"exercise": {"dates": 8}}, "/method/exercise/dates"),
        (callable_note(), BLACK_SCHOLES, {"type": "multilevel"}, "/method/type"),
        (callable_note(), BLACK_SCHOLES, {"type": "analytic"}, "/method/type"),
        (
            script("call(1)"),
            {"type": "given_paths", "spot": 1, "rate": 0, "times": [1], "values": [[1], [2]]},
            {},
            "/model/type",
        ),
    ],
)
def test_refusals(contract, model, method, pointer):
    with pytest.raises(pricing.RequestError) as refusal:
        price(contract, model, **method)
    assert [fault.pointer for fault in refusal.value.errors] == [pointer]


@pytest.mark.long
@pytest.mark.parametrize("index", range(12))
def test_a_draw_agrees_with_its_reference(index):
    body = choice_draws.draw(0, index, seconds=60)
    body["method"] |= {"rel_tolerance": 0.02} | ({"greeks_tolerance": 0.2} if body["greeks"] else {})
    record = judging.trial(body | {"contract": choice_draws.as_sent(body["contract"])}, reference(body))
    assert not judging.faults(record), body
    assert record["result"]["diagnostics"]["stopped_by"] == "tolerance"


@pytest.mark.long
def test_an_issuer_calls_wherever_its_note_is_far_above_the_cliff():
    """The coupon is twice the rate and all but certain there, so holding on can only cost the issuer."""
    lines = ["w = min(spots) / 100", "if w >= 0.7:", "    pay(0.8)", "if 5 <= i < 35:", "    call(100)"]
    lines += ["if i == 35:", "    pay(100 if w >= 0.65 else 100 * w)"]
    sent = PriceRequest.read(request(script(lines, {"count": 36}, expiry=3), assets(3, 0.7)))
    setup = Setup.of(Problem.of(sent.contract, sent.model, sent.method), sent.method, (), Run())
    policy, stages = setup.solve(Run()).approximation(), setup.stages
    states, far_up = scattered(stages, 1, 0, range(32_768), 0.0).states, []
    for stage in (place for place, stage in enumerate(stages.all[:-1]) if stage.exercisable):
        margins = stages.margins(stage, states[stage], policy)
        far_up += margins[states[stage].spots.min(axis=0) > 170].tolist()
    assert len(far_up) > 2_000 and np.mean(np.array(far_up) < 0) < 0.002
