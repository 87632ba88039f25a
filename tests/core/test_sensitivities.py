"""Sensitivities against formulas and other references, and what is refused."""

import math

import numpy as np
import pytest
from scipy.special import ndtr

import pricing
from tests.support.requests import (
    BLACK_SCHOLES,
    HESTON,
    MERTON,
    assert_close,
    assets,
    digits,
    formula,
    option,
    price,
    request,
    script,
    warning_codes,
)
from tests.support.smiles import index_quotes, on_quotes
from tests.validation import counters, slopes

CALL, DIGITAL = option("european"), option("binary", strike=105)
FLAT = {"type": "grid", "times": [0, 0.5, 1], "spots": np.geomspace(40, 250, 24).tolist(), "values": [[0.2] * 24] * 3}
ON_GRID = {"type": "local_vol", "spot": 100, "rate": 0.05, "surface": FLAT}


def answer(contract, model=BLACK_SCHOLES, pointers=("/model",), **method):
    return pricing.price(request(contract, model, **method) | {"sensitivities": list(pointers)})


def by_input(result):
    return {own["input"].removeprefix("/model/"): own for own in result["sensitivities"]}


def assert_near(found, expected, sharp=0.02, method="adjoint"):
    assert found["method"] == method
    assert found["standard_error"] <= sharp * abs(expected), found
    assert abs(found["estimate"] - expected) <= 4 * found["standard_error"] + 1e-6 * abs(expected), (found, expected)


def difference(value, model, name, step=1e-4):
    return (value(model | {name: model[name] + step}) - value(model | {name: model[name] - step})) / (2 * step)


def total(result, prefix):
    """Its error is at most the sum of theirs."""
    parts = [own for name, own in by_input(result).items() if name.startswith(prefix)]
    return parts[0] | {name: sum(own[name] for own in parts) for name in ("estimate", "standard_error")}


@pytest.mark.parametrize(
    ("contract", "like"),
    [
        (CALL, CALL),
        (option("european", strike=220), option("european", strike=220)),
        (DIGITAL, DIGITAL),
        (option("barrier", knock="out", lower=85), option("barrier", knock="out", lower=85)),
        # One condition tested three times, and in other units; a tie made by max(); a log in an arm not taken.
        (script("if spot > 105 and not spot <= 105 and spot / 105 > 1:\n    pay(1)"), DIGITAL),
        (script("gain = max(spot - 105, 0)\nif gain / 100 > 0:\n    pay(1)"), DIGITAL),
        (script("pay(max(spot - 105, 0) > 1e-9)"), DIGITAL),
        (script("pay(min(spot, 105) >= 105 - 1e-4)"), DIGITAL),
        (script("if max(spot, 105) != 105:\n    pay(1)"), DIGITAL),
        (script("if spot > 105:\n    pay(exp(log(spot - 80)) / (spot - 80))"), DIGITAL),
        (
            script("", state={"last": 0})
            | {
                "events": [
                    {"dates": [0.5, 1], "do": do} for do in ("last = spot\nseen = spot > 105", "pay(i * (last > 105))")
                ]
            },
            DIGITAL,
        ),
    ],
)
def test_slopes_agree_with_those_of_a_formula(contract, like):
    found = by_input(answer(contract))
    assert list(found) == ["rate", "spot", "volatility"]
    for name, own in found.items():
        assert_near(own, difference(lambda model: formula(like, model), BLACK_SCHOLES, name))


@pytest.mark.parametrize("index", [pytest.param(k, marks=[pytest.mark.long] * (k not in (1, 2, 3))) for k in range(12)])
def test_a_draw_of_the_sweep_agrees_with_its_reference(index):
    record = slopes.trial(0, index, seconds=60, rel_tolerance=0.02)
    assert not record["raised"]
    misses = [own["miss"] for own in record["figures"] if own["miss"] is not None]
    assert misses and max(misses) <= 4, record


def test_a_counter_needs_no_blended_flags():
    terms = {"type": "counter", "expiry": 1, "dates": 12, "counts": "in_a_row", "then": "knocks_in"}
    terms["parameters"] = {"level": 92, "strike": 100, "needed": 3, "rebate": 3}
    found = by_input(answer(counters.as_script(terms), paths=65_536, variance_reduction=[]))
    for name in ("spot", "volatility"):
        assert_near(found[name], slopes.reference(terms, BLACK_SCHOLES, (name,))["value"], sharp=0.03)


@pytest.mark.long
def test_a_europeans_vega_lies_at_its_own_quote_and_sums_to_blacks():
    strikes = [60, 70, 80, 90, 100, 110, 125, 150]
    quotes = index_quotes((0.5, 1, 2), strikes, carry=0.03)
    result = answer(option("european", "put", 90), on_quotes(quotes), rel_tolerance=0.005)
    volatility, found = quotes["values"][1][3], by_input(result)
    d = (math.log(100 / 90) + 0.03) / volatility + volatility / 2
    vega = 100 * math.exp(-d * d / 2) / math.sqrt(2 * math.pi)
    assert total(result, "surface")["estimate"] == pytest.approx(vega, rel=0.01)
    assert found["surface/values/1/3"]["estimate"] > 0.85 * vega
    assert found["surface/values/1/3"]["standard_error"] < 0.02 * vega
    assert all(abs(found[f"surface/values/{i}/{j}"]["estimate"]) < 0.02 * vega for i in (0, 2) for j in range(8))
    # With the quotes held still, delta is Black's at the quote, but for how the fit's small miss moves.
    assert found["spot"]["estimate"] == pytest.approx(ndtr(d) - 1, rel=0.01)
    solved = price(option("european", "put", 90), on_quotes(quotes), ["delta"], type="finite_difference", steps=1_024)
    assert_near(found["spot"], solved["greeks"]["delta"]["estimate"])


@pytest.mark.parametrize(
    ("contract", "reference"),
    [
        (option("barrier", knock="out", lower=85), "analytic"),
        (option("bermudan", "put", exercise_dates={"count": 4}), "finite_difference"),
    ],
)
def test_a_flat_grids_nodes_add_up_to_vega(contract, reference):
    vega = price(contract, greeks=["vega"], type=reference)["greeks"]["vega"]["estimate"]
    found = total(answer(contract, ON_GRID, ["/model/surface"], paths=32_768), "surface")
    assert found["method"] == "adjoint"
    assert found["estimate"] == pytest.approx(vega, rel=0.03)


def test_what_has_no_reverse_pass_is_bumped_and_says_so():
    found = by_input(answer(CALL, HESTON, ["/model/spot", "/model/theta"], paths=16_384))
    assert_near(found["spot"], difference(lambda model: formula(CALL, model), HESTON, "spot"))
    assert_near(found["theta"], difference(lambda model: formula(CALL, model), HESTON, "theta"), method="bump")
    for text in ("pay(spot // 10)", "pay(sqrt(max(spot - 100, 0)))"):
        assert by_input(answer(script(text), paths=256))["spot"]["method"] == "bump"


def test_a_bumped_exercise_run_hedges_under_the_moved_model():
    """A call without dividends is never exercised early."""
    call = option("bermudan", exercise_dates=[0.5])
    expected = difference(lambda model: formula(CALL, model), HESTON, "theta")
    assert_near(answer(call, HESTON, ["/model/theta"], paths=2_048)["sensitivities"][0], expected, 0.1, "bump")


def test_a_dividend_and_an_intensity_of_0_have_slopes():
    paid = BLACK_SCHOLES | {"dividends": [{"time": 1, "amount": 0}]}
    by_strike = (formula(CALL | {"strike": 100.001}) - formula(CALL | {"strike": 99.999})) / 0.002
    assert_near(by_input(answer(CALL, paid))["dividends/0/amount"], by_strike)

    def with_jumps(intensity):
        return MERTON | {"jumps": [{"intensity": intensity, "log_mean": -0.2, "log_std": 0.1}]}

    expected = (formula(CALL, with_jumps(1e-5)) - formula(CALL, with_jumps(0))) / 1e-5
    assert_near(by_input(answer(CALL, with_jumps(0), paths=65_536))["jumps/0/intensity"], expected, 0.15, "bump")


def test_a_matrix_gives_each_pair_once_and_either_twin_asks_for_it():
    exchange, model = (
        script("pay(max(spots[0] - spots[2], 0))"),
        assets(3, [[1, 0.4, 0.2], [0.4, 1, 0.5], [0.2, 0.5, 1]]),
    )
    assert list(by_input(answer(exchange, model, ["/model/correlation"], paths=64))) == [
        f"correlation/{pair}" for pair in ("0/1", "0/2", "1/2")
    ]
    [found] = answer(exchange, model, ["/model/correlation/2/0", "/model/correlation/0/2"])["sensitivities"]
    deviation = math.sqrt(2 * 0.04 * 0.8)  # Margrabe's
    assert_near(found, -100 * math.exp(-(deviation**2) / 8) / math.sqrt(2 * math.pi) * 0.04 / deviation)


def test_slopes_that_do_not_exist_are_named():
    singular = answer(script("pay(max(spots))"), assets(2, 1), paths=64)
    assert "correlation" not in by_input(singular)
    on_edge = answer(script("if spot >= 100:\n    pay(1)", [0, 1]), paths=256)
    assert all("sensitivity_undefined" in warning_codes(result) for result in (singular, on_edge))


@pytest.mark.parametrize(
    "contract",
    [
        {"type": "lookback", "option": "put", "expiry": 1, "strike_type": "floating", "monitoring": {"count": 4}},
        option("asian", fixings=[0, 0.5, 1]),
        script("pay(spot)", [0, 1]),
    ],
)
def test_a_tie_for_the_lead_today_is_a_kink_where_today_counts(contract):
    def codes(weights):
        body = request(contract | {"underlying": {"type": "max", "weights": weights}}, assets(2), paths=4_096)
        return [
            warning_codes(pricing.price(body | own)) for own in ({"sensitivities": ["/model"]}, {"greeks": ["delta"]})
        ]

    assert codes([1, 1]) == [["sensitivity_undefined"], ["greek_undefined"]]
    assert codes([1, 1.05]) == [[], []]


def test_the_price_is_the_same_with_them_and_they_are_the_same_again():
    note = script("if spot < 85:\n    stop()\npay(1)", {"count": 12})
    alone, first, second = price(note), answer(note), answer(note)
    assert first["estimate"] == pytest.approx(alone["estimate"], rel=1e-12)
    assert first["diagnostics"]["paths"] == alone["diagnostics"]["paths"]
    assert digits(first) == digits(second)


def test_a_closed_form_has_them_by_differences():
    assert_near(by_input(answer(CALL, type="analytic"))["spot"], ndtr(0.35), 1e-5, "bump")


@pytest.mark.parametrize("method", [{}, {"paths": 20_000, "sampling": "pseudo"}])
def test_greeks_come_from_the_same_pass(method):
    names = ["delta", "vega", "rho", "theta"]
    expected = price(DIGITAL, greeks=names, type="analytic")["greeks"]
    found = price(script("pay(i * (spot > 105))", [0.5, 1]), greeks=names, greeks_by="adjoint", **method)["greeks"]
    for name in names[:3]:
        assert_near(found[name], expected[name]["estimate"], 0.3 if method else 0.03)
    assert found["theta"]["method"] == "bump"


@pytest.mark.parametrize(
    ("changes", "pointer", "mend"),
    [
        ({"sensitivities": ["/model/spot", "/model/volatilty"]}, "/sensitivities/1", "Did you mean /model/volatility?"),
        ({"sensitivities": ["model"]}, "/sensitivities/0", "starts with a slash"),
        ({"sensitivities": ["/contract/strike"]}, "/sensitivities/0", "`parameters` and its `funding_spread`"),
        ({"sensitivities": ["/model/dividend_yield"]}, "/sensitivities/0", "must be sent"),
        ({"model": ON_GRID, "sensitivities": ["/model/surface/times"]}, "/sensitivities/0", "Times and strikes"),
        ({"model": ON_GRID, "contract": script("pay(spot // 10)")}, "/sensitivities", "one row of a surface"),
        ({"model": ON_GRID, "method": {"type": "finite_difference"}}, "/sensitivities", "at most 64"),
        ({"model": HESTON, "greeks": ["vega"], "method": {"greeks_by": "adjoint"}}, "/method/greeks_by", "Use auto"),
    ],
)
def test_refusals_name_the_field_and_the_mend(changes, pointer, mend):
    with pytest.raises(pricing.RequestError) as raised:
        pricing.price(request(CALL) | {"sensitivities": ["/model"]} | changes)
    assert raised.value.errors[0].pointer == pointer
    assert mend in raised.value.errors[0].detail


def test_a_condition_that_two_events_test_on_one_date():
    """The first leaves no trace in the state, so its branch must wait for the second."""
    events = [{"dates": [1], "do": text} for text in ("if spot > 105:\n    pay(0)", "if spot > 105:\n    pay(1)")]
    found = by_input(answer(script("") | {"events": events}, variance_reduction=[]))
    assert_near(found["spot"], difference(lambda model: formula(DIGITAL, model), BLACK_SCHOLES, "spot"))


def test_the_width_keeps_clear_of_a_calm_assets_peak():
    """The worst is below the level all but surely, so the correlation has no effect."""
    model = assets(2, 0.3) | {
        "assets": [{"spot": 100, "volatility": 0.002}, {"spot": 100, "volatility": 0.3}],
        "rate": 0,
    }
    [found] = answer(script("pay(min(spots) < 102)"), model, ["/model/correlation"], paths=131_072)["sensitivities"]
    assert abs(found["estimate"]) <= 4 * found["standard_error"] < 0.002


def test_dates_a_rounding_apart_each_get_a_step():
    result = price(script("pay(spot)", [0.5, 0.500000000001, 1]), ON_GRID | {"rate": 0}, rel_tolerance=0.01)
    assert_close(result, 300, sharp=3)


@pytest.mark.parametrize(
    "text",
    [
        "pay(min(max((spot - 105) / 0.01, 0), 1))",
        "pay((1 + (spot - 105) / abs(spot - 105)) / 2)",
        "pay(abs(spot - 105) == spot - 105)",
        "pay(max(spot - 105, 0) > 0.01)",
    ],
)
def test_a_jump_that_no_switch_would_find_is_bumped(text):
    body = request(script(text), greeks=["delta"], paths=16_384) | {"sensitivities": ["/model/spot"]}
    result, expected = pricing.price(body), difference(lambda model: formula(DIGITAL, model), BLACK_SCHOLES, "spot")
    assert_near(result["sensitivities"][0], expected, 0.05, "bump")
    assert_near(result["greeks"]["delta"], expected, 0.05, "likelihood_ratio")


@pytest.mark.parametrize("wild", ["asset", "jumps"])
def test_a_rates_bump_is_narrow_enough_for_the_calm_paths_at_a_barrier(wild):
    contract = option("barrier", "put", 108, 0.01, knock="out", lower=99)
    model = BLACK_SCHOLES | {"type": "merton", "volatility": 0.1}
    model |= {"jumps": [{"intensity": 1, "log_mean": -0.9, "log_std": 0.2}]}
    if wild == "asset":
        contract |= {"underlying": {"type": "min", "weights": [1, 1.03]}}
        pair = [{"type": "black_scholes", "spot": 100, "volatility": volatility} for volatility in (0.1, 1)]
        model = assets(2, 0) | {"assets": pair}
    [found] = answer(contract, model, ["/model/rate"], paths=65_536)["sensitivities"]
    assert_near(found, slopes.reference(contract, model, ("rate",))["value"], 0.02, "bump")


FELLER = HESTON | {"kappa": 2.5, "xi": 0.4}


@pytest.mark.long
@pytest.mark.parametrize(
    ("do", "model", "method"),
    [
        ("pay(max(spot - 105, 0))", FELLER, {}),
        ("pay(max(spot - 105, 0))", FELLER, {"scheme": "qe", "steps": 128, "paths": 2**18}),
        ("pay(20 * (spot > 105))", FELLER | {"jumps": [{"intensity": 1, "log_mean": -0.05, "log_std": 0.05}]}, {}),
        ("pay(max(spots[1] - 105, 0))", None, {}),
    ],
)
def test_hestons_own_parameters_have_an_adjoint_where_the_variance_stays_off_zero(do, model, method):
    names, terms = ["v0", "kappa", "theta", "xi", "rho"], option("european", strike=105)
    terms = option("binary", strike=105, cash=20) if ">" in do else terms
    exact = pricing.price(request(terms, model or FELLER, type="analytic") | {"sensitivities": ["/model"]})
    expected = {figure["input"].removeprefix("/model/"): figure["estimate"] for figure in exact["sensitivities"]}
    under = "/model/" if model else "/model/assets/1/"
    model = model or assets(2) | {
        "assets": [{"spot": 50, "volatility": 0.3}, {k: v for k, v in FELLER.items() if k != "rate"}]
    }
    body = request(script(do), model, **{"paths": 2**16} | method) | {"sensitivities": [under + name for name in names]}
    for name, figure in zip(names, pricing.price(body)["sensitivities"], strict=True):
        assert figure["method"] == "adjoint"
        assert abs(figure["estimate"] - expected[name]) < 4 * figure["standard_error"] < 0.4 * abs(expected[name]), name


def test_they_are_bumped_where_it_does_not():
    body = request(script("pay(max(spot - 105, 0))"), HESTON, paths=1_024) | {"sensitivities": ["/model/xi"]}
    assert pricing.price(body)["sensitivities"][0]["method"] == "bump"
