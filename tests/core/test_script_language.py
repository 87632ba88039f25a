"""What scripts mean, path by path, and what their writers are told when they are wrong."""

import random
from contextlib import suppress

import numpy as np
import pytest

import pricing
from pricing.jit import compile_kernels
from pricing.paths import Paths, Spots
from pricing.request import PriceRequest
from tests.support import one_path
from tests.support.long import one_in
from tests.support.requests import BLACK_SCHOLES, assets, price, script, warning_codes

PAST, AHEAD, RATE, PATHS = [-0.5, -0.25], [0, 0.25, 0.5, 0.6, 0.75, 1], 0.05, 12
NAMED = assets(2) | {
    "assets": [{"name": name, "spot": 100 * k, "volatility": 0} for k, name in enumerate(["SPX", "SX5E"], 1)]
}
NAMED |= {"rate": 0}


def on_paths(contract, spots):
    compile_kernels()
    marks, nothing = np.array(AHEAD, float), np.zeros(0)
    paths = Paths(
        marks, Spots(spots, are_logs=False), nothing, marks[:, None], nothing, nothing, lambda times: -RATE * times
    )
    return PriceRequest.read({"contract": contract, "model": assets(3)}).contract.payoff(paths)


def agrees(seed, choice=None):
    """Whether it had a value on every path, rather than a fault on some."""
    generator, dates = np.random.default_rng(seed), PAST * (seed % 3 == 0) + AHEAD
    past, spots = generator.uniform(0.3, 2, (2, 3)), generator.uniform(0.3, 2, (len(AHEAD), 3, PATHS))
    contract = one_path.RandomScript(random.Random(seed), choice).contract(dates)
    contract["history"] = {"times": PAST, "values": past.tolist()}
    try:
        by_path = (dict(zip(PAST + AHEAD, [*past, *spots[:, :, path]], strict=True)) for path in range(PATHS))
        expected = [one_path.run(contract, spots_at, RATE) for spots_at in by_path]
    except (ArithmeticError, NameError):
        with pytest.raises(pricing.RequestError, match=r"Line \d+, column \d+: .* is not (a number|set)"):
            on_paths(contract, spots)
        return False
    assert on_paths(contract, spots) == pytest.approx(expected, rel=1e-9, abs=1e-9), (seed, contract)
    return True


@pytest.mark.parametrize("first", one_in(2, range(0, 240, 60)))
def test_random_scripts_mean_what_they_mean_in_python(first):
    assert 25 < sum(map(agrees, range(first, first + 60))) < 60


@pytest.mark.long
@pytest.mark.parametrize("choice", ["exercise", "call"])
def test_random_offers_mean_what_they_mean_in_python(choice):
    assert 25 < sum(agrees(seed, choice) for seed in range(60)) < 60


@pytest.mark.long
def test_mangled_scripts_get_a_price_or_a_refusal():
    chance = random.Random(0)
    junk = [
        *"()[]:,.=+-*/%<>\n\t\\#'\"@{}é\0",
        "**",
        "    ",
        " if ",
        " else ",
        " for ",
        " in ",
        "lambda ",
        "1e999",
        "None",
        "[]",
    ]
    junk += [
        "range(",
        "stop()",
        "[::0]",
        "[:2]",
        "[k for k in ",
        "9" * 400,
        "spot",
        '["A"]',
        "import os",
        ":=",
        "[[1]]",
    ]
    priced = 0
    for _ in range(600):
        contract = one_path.RandomScript(chance).contract(AHEAD)
        text = contract["events"][0]["do"]
        for _ in range(chance.randint(1, 2)):
            at = chance.randrange(len(text) + 1)
            text = text[:at] + chance.choice(["", *junk]) + text[at + chance.choice([0, 0, 1, 5]) :]
        contract["events"][0]["do"] = text
        with suppress(pricing.RequestError):
            priced += np.isfinite(on_paths(contract, np.ones((len(AHEAD), 3, 2)))).all()
    assert priced > 5


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ('pay(spots["SX5E"] - (spots / 4)["SPX"])', 175),
        ("pay(spots[0] >= 100 and spots[0] == 100)", 1),
        ("pay(sum([spots[k] * k for k in range(2) if k > 0]))", 200),
        ("pay(sum(sorted([5, spots[1], 3, 1, spots[0], 4, 2])[1::2]))", 106),
        ("m = [[1, 2], [3, 4]] * spots\nm[0][1] = 7\npay(m[1][1] + sum(m[0]))", 907),
        ("pay(sum(150 < spots <= 200) + spots[1] % 7 + -spots[0] // 3)", -29),
        ("for i in spots:\n    t += i\npay(t)", 301),
        ("\ufeff    x = 2\r\n    if x:\r\n    \tpay(x)  # é", 2),
        (["pay(1)", "stop()", "pay(log(0))"], 1),
    ],
)
def test_a_script_pays(text, value):
    assert price(script(text), NAMED)["estimate"] == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x = 1\npay(strik - x)", "Line 2, column 5: The name `strik` is not known. Did you mean `strike`?"),
        ("if False:\n  é = 1; pay(true)", "Line 2, column 14: The name `true` is not known. Did you mean `True`?"),
        ("pay(maks(1, 2))", "Line 1, column 5: There is no function `maks`. Did you mean `max`?"),
        ("if spots[0] > 1\n    pay(1)", "Line 1, column 16: Expected ':'"),
        ("pay(sum(spots * [1, 2, 3]))", "column 9: The lengths differ: 2 on the left and 3 on the right"),
        ('pay(spots["SX5"])', "column 11: No asset is named `SX5`. Did you mean `SX5E`?"),
        ("pay(len([[], []]))", "empty"),
        ("pay(spot)", "needs an `underlying`"),
        ("pay(spots)", "must be one number, and is a list of 2"),
        ("if spots > 1:\n    pay(1)", "any() or all()"),
        ("pay(spots[i + 2])", "The subscript is 2, and the list has 2 entries"),
        ("pay(spots[spots[0] > 1])", "may not depend on the path"),
        ("for k in range(spots[0]):\n    pay(1)", "A loop count may not depend on the path"),
        ("strike += 1", "`strike` is a parameter"),
        ("max(spots)", "never used"),
        ("pay(ln(2))", "Did you mean `log`?"),
        ("pay(SX5E)", 'An asset is spots["SX5E"]'),
        ('pay(sorted(spots)["SX5E"])', "means nothing in a list that is sorted"),
        ("pay(1) if i else pay(2)", "pay(a if c else b)"),
        ("pay(2 ^ 3)", "A power is `**`"),
        ("pay(().__class__)", "no attributes"),
        ("import os", "Scripts do not have this part of Python"),
        ("exercise(1)\nif i:\n  call(2)", "Line 3, column 3: `events[0]` has exercise() already"),
        ("x = call(1)", "call() has no value"),
        ("exercise(spots)", "Use sum(), or one element"),
        (
            "pay(1)\npay(log(spots[0] - 150))",
            "Line 2, column 5: `log(spots[0] - 150)` is not a number on some path at t = 1",
        ),
        ("pay(1 / i)", "`1 / i` is not a number: it divides by 0"),
        ("if spots[0] > 150:\n    x = 1\npay(x)", "Line 3, column 5: `x` is not set on some path"),
        ("pay(" + "-" * 101 + "1)", "nests more than 100 deep"),
        ("pay(" + "1+" * 9_000 + "1)", "too long or too deep to read"),
        ("pay(sum([spot" + " for a in [1]" * 1_100 + "]))", "nests more than 100 deep"),
        ("pay(min(" + "range(50000), " * 600 + ")[0])", "The script is too large"),
        ("pay(" + "(" * 5_000 + ")", "Line 1"),
        ("#" * 20_001, "20,000 characters"),
        ("for k in range(1e15):\n    pay(1)", "A list may hold 50,000 numbers"),
        ("for j in range(9999):\n  for k in range(9999):\n    pass", "The script is too large"),
    ],
    ids=lambda text: text[:30],
)
def test_a_fault_has_its_place_and_its_mend(text, words):
    with pytest.raises(pricing.RequestError) as refusal:
        price(script(text, parameters={"strike": 100}), NAMED)
    [fault] = refusal.value.errors
    assert fault.pointer == "/contract/events/0/do" and words in fault.detail


@pytest.mark.parametrize(
    ("terms", "pointer"),
    [
        ({"parameters": {"my level": 1}}, "/contract/parameters/my level"),
        ({"state": {"x": [1, [2]]}}, "/contract/state/x"),
        ({"state": {"x": "ten"}}, "/contract/state/x"),
        ({"state": {"x": 1}, "parameters": {"x": 1}}, "/contract/state/x"),
        ({"dates": [-1, 1]}, "/contract/history"),
        ({"dates": [-1, 1], "history": {"times": [-0.5], "values": [90]}}, "/contract/history/times"),
        ({"dates": [-1, 1], "history": {"times": [-1], "values": [[90, 80]]}}, "/contract/history/values/0"),
        ({"history": {"times": [-1], "values": [90]}, "state_is_current": True}, "/contract/history"),
        ({"dates": [2]}, "/contract/events/0/dates/0"),
        ({"events": [{"dates": [1], "do": "pay(1)", "paid_after": "2B"}]}, "/contract/events/0/paid_after"),
        ({"events": [{"dates": {"count": 20_000}, "do": "for k in range(200):\n  pay(spot * k)"}]}, "/contract/events"),
    ],
)
def test_bad_terms_are_refused(terms, pointer):
    with pytest.raises(pricing.RequestError) as refusal:
        price(script("pay(spot)", **terms))
    assert refusal.value.errors[0].pointer == pointer


def test_what_plays_no_part_is_pointed_out():
    assert warning_codes(price(script("pass", parameters={"strike": 1}))) == ["unused_field", "nothing_to_pay"]
    assert warning_codes(price(script("pay(spots[0])", underlying={"type": "min"}), assets(2))) == ["unused_field"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            "if spots[0] < 90:\n  knockedin = True\npay(knocked_in)",
            "`knockedin` is set and never read. Did you mean `kn",
        ),
        ("pay(knocked_in + spots[0])", "No event changes `knocked_in`"),
        ("for i in range(2):\n  knocked_in += spots[i]\npay(i + knocked_in)", "Line 3, column 5: `i` is still that"),
        ("knocked_in = min(spots / initial) < 0.6\npay(knocked_in)", "`initial` has one entry"),
        ("for k in range(2):\n  knocked_in += 1\npay(knocked_in + i)", None),
        ("for i in range(2):\n  knocked_in += spots[i]\npay(sum([i for i in range(3)]) + knocked_in)", None),
    ],
)
def test_a_slip_that_would_price_another_trade_is_pointed_out(text, words):
    contract = script(text, state={"knocked_in": False}, parameters={"initial": [100]})
    warnings = price(contract, assets(2), paths=64)["diagnostics"]["warnings"]
    slips = [own["message"] for own in warnings if own["code"] == "script_slip"]
    assert words in slips[0] if words else not slips


def test_a_current_state_without_past_dates_points_to_the_schedules_start():
    [warning] = price(script("pay(spot)", state_is_current=True))["diagnostics"]["warnings"]
    assert (warning["code"], "`start`" in warning["message"]) == ("unused_field", True)


def test_a_counter_that_every_path_shares_can_be_a_subscript():
    contract = script("pay(levels[n])\nn += 1", [0.5, 1], parameters={"levels": [3, 4]}, state={"n": 0})
    assert price(contract, BLACK_SCHOLES | {"rate": 0})["estimate"] == 7


def test_a_list_that_runs_out_is_refused_on_the_date_that_it_does():
    with pytest.raises(pricing.RequestError, match=r"The subscript is 2, and the list has 2 entries.*t = 1, i = 2"):
        price(script("pay(levels[i] * spot)", [0.25, 0.5, 1], parameters={"levels": [3, 4]}))


@pytest.mark.parametrize(
    "text",
    [
        "if min(spots) < 60:\n    x = True",
        "if min(spots) < levels[i]:\n    pay(exp(-t))",
        "x += 1\nfor k in range(10):\n    pay(spots[k] / x)",
    ],
)
def test_a_daily_event_takes_no_more_code_than_a_quarterly_one(text):
    def instructions(count):
        levels = np.linspace(90, 60, count).tolist()
        contract = script(text, {"count": count}, state={"x": 0}, parameters={"levels": levels})
        return len(PriceRequest.read({"contract": contract, "model": assets(10)}).contract.program(10).code)

    assert instructions(4) == instructions(2_520)
