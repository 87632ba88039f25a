"""A book's day: Greeks on shared paths, the value at risk, and books that are cut short."""

import json
import random

import numpy as np
import pytest

import pricing
from pricing.contracts.script import instructions as ops
from pricing.contracts.script.merging import joined
from pricing.estimation.run import Paused, Run
from pricing.market.local_fit import fit_to
from pricing.market.quick_fit import quick_fit_to
from pricing.models.shift import Shift
from pricing.portfolio import revaluations, running, scenarios
from pricing.request import PriceRequest
from service.jobs import checkpoint
from service.work import answer
from tests.core.test_books import MARKET, note
from tests.core.test_portfolio import book
from tests.support import notes
from tests.support.requests import BLACK_SCHOLES, GREEKS, assets, formula, option, request, script
from tests.support.smiles import index_quotes, on_quotes
from tests.validation import book_days

TODAY = {"valuation_date": "2027-01-11"}


def diagnostics(found):
    return [trade["result"]["diagnostics"] for trade in found["trades"]]


def assert_near(figure, expected, sharp):
    assert figure["standard_error"] <= sharp
    assert abs(figure["estimate"] - expected) <= 4 * figure["standard_error"] + 1e-9


@pytest.mark.long
@pytest.mark.parametrize("index", [0, 5])
def test_a_day_against_formulas(index):
    """Black-Scholes on a few dates, and a local volatility on a fine grid. No figure depends on the clock."""
    body, truths = book_days.draw(0, index, seconds=600)
    body["method"] |= {"greeks_tolerance": 0.5}
    found = json.loads(answer("portfolio", body, Run()))
    assert all("shared_by" in own for own in diagnostics(found)[:4])
    assert max(max(misses) for misses in book_days.misses(found, truths).values()) < 4
    delta, [at_risk] = found["total"]["greeks"]["delta"], found["total"]["value_at_risk"]
    assert delta["standard_error"][0] < 0.05 * abs(delta["estimate"][0])
    assert at_risk["standard_error"] < 0.1 * at_risk["estimate"]
    assert found["total"]["assets"] == ["A", "B", "C"]


def strip(strike, first):
    """Calls on four dates, as one script."""
    return script(f"pay(max(spot - {strike}, 0))", [first + quarter / 4 for quarter in range(4)], expiry=first + 0.75)


def test_each_trade_gets_the_greeks_that_it_asks_for_to_its_tolerance():
    terms = [(100, 0.1, GREEKS), (90, 0.17, ["vega"]), (110, 0.23, []), (105, 0.2, ["delta", "vega"])]
    found = book([{"contract": strip(strike, first), "greeks": greeks} for strike, first, greeks in terms])
    assert [own["shared_by"] for own in diagnostics(found)] == [4] * 4
    assert "greeks" not in found["total"]
    for trade, (strike, first, greeks) in zip(found["trades"], terms, strict=True):
        assert list(trade["result"].get("greeks", [])) == greeks
        calls = [option("european", strike=strike, expiry=first + quarter / 4) for quarter in range(4)]
        by_formula = [pricing.price(request(call, greeks=greeks, type="analytic")) for call in calls]
        for name in greeks:
            expected = sum(result["greeks"][name]["estimate"] for result in by_formula)
            assert_near(trade["result"]["greeks"][name], expected, 0.0105 * abs(expected))


def test_greeks_over_a_desks_bumps_on_shared_paths():
    found = book(
        [{"contract": strip(100, first)} for first in (0.1, 0.2)],
        greeks=["delta", "theta"],
        bumps={"spot": 0.1, "days": 10},
    )

    def value(spot=100, days=0):
        expiries = (first + quarter / 4 - days / 365 for first in (0.1, 0.2) for quarter in range(4))
        return sum(formula(option("european", expiry=expiry), BLACK_SCHOLES | {"spot": spot}) for expiry in expiries)

    assert diagnostics(found)[0]["shared_by"] == 2
    assert_near(found["total"]["greeks"]["delta"], (value(110) - value(90)) / 20, 0.05)
    assert_near(found["total"]["greeks"]["theta"], (value(days=10) - value()) * 36.5, 0.7)


def test_a_trade_that_runs_alone_says_why():
    trades = [note(MARKET, ["A", "B"], expiry) for expiry in (1, 1.5)]
    trades += [note(MARKET, ["A"]) | {"method": {"paths": 1024}}, note(MARKET, ["A"]) | {"method": {"seed": 1}}]
    trades += [{"contract": option("european"), "assets": ["A"]}]
    reasons = [own.get("alone_because") for own in diagnostics(book(trades, model=MARKET))]
    assert reasons[:2] == [None, None]
    assert ["`paths`" in reasons[2], "Too few other trades" in reasons[3], "two spots" in reasons[4]] == [True] * 3


def test_joined_programs_give_the_digits_of_each_alone():
    contracts = [
        notes.phoenix(3, 1, 12),
        notes.phoenix(3, 2, 4, hit=True),
        script("pay(spots[1] / 7 + i * t)", [0.5, 1]),
    ]
    programs = [PriceRequest.read(request(contract, assets(3))).contract.program(3) for contract in contracts]
    times, both = np.unique(np.concatenate([program.times for program in programs])), joined(programs)
    spots = 100 * np.exp(np.random.default_rng(0).normal(0, 0.3, (times.size, 3, 300)))

    def totals(program):
        columns, count = program.columns(itemises=False)
        timetable = program.timetable(np.searchsorted(times, program.times), np.exp(-program.times)[:, None], columns)
        program.run(paid := np.zeros((count, 300)), timetable, spots, ops.STRICT, program.start(300))
        return paid

    assert ops.SPOT_OVER in both.code[:, 0]
    assert totals(both) == pytest.approx(np.vstack(list(map(totals, programs))), rel=1e-14)


def spot_moves(count):
    generator = random.Random(0)
    return [round(generator.gauss(0, 0.02), 4) for _ in range(count)]


@pytest.mark.parametrize(("level", "rank"), [(0.99, 2), (0.975, 5), (0.9925, 2)])
def test_the_value_at_risk_is_the_kth_worst_loss(level, rank):
    moves = spot_moves(200)
    forwards = [{"contract": script("pay(spot)", [0.3, 0.6, expiry], expiry=expiry)} for expiry in (1, 2)]
    found = book(forwards, scenarios=[{"spot_shift": move} for move in moves], value_at_risk=[level])
    [at_risk], losses = found["total"]["value_at_risk"], -600 * np.sort(moves)
    assert_near(at_risk, losses[rank - 1], 0.01 * losses[rank])
    assert_near(at_risk["expected_shortfall"], losses[:rank].mean(), 0.01 * losses[rank])
    assert moves[at_risk["scenario"]] == sorted(moves)[rank - 1]


def test_a_quick_fit_meets_moved_quotes_as_a_full_one_does():
    today = PriceRequest.read(request(option("european"), on_quotes())).model
    for spot, volatility in ((0.01, -0.005), (-0.04, 0.02), (-0.2, 0.1)):
        market = today.shifted(Shift(spot=spot, volatility=volatility)).market
        quick, full = quick_fit_to(market, today.fit), fit_to(market, today.fit)
        for quick_row, row in zip(quick.rows, full.rows, strict=True):
            assert abs(quick_row.logs - row.logs)[12:-12].max() < 0.1 * (abs(spot) + 5 * abs(volatility))


def test_a_quick_fit_does_not_jump_where_a_knot_rests_on_a_wall():
    """The last smile has so little variance left in its right wing that the local volatility there is at its floor."""
    quotes = index_quotes((0.5, 1))
    quotes["values"][1][-3:] = [0.7 * value for value in quotes["values"][1][-3:]]
    today = PriceRequest.read(request(option("european"), on_quotes(quotes))).model
    for spot in (-0.001, 0.001):
        market = today.shifted(Shift(spot=spot)).market
        quick, full = quick_fit_to(market, today.fit), fit_to(market, today.fit)
        assert abs(quick.rows[-1].logs - full.rows[-1].logs).max() < 0.01


def test_scenarios_with_quick_fits_keep_european_prices(monkeypatch):
    monkeypatch.setattr(revaluations, "_MOST_FITTING_SECONDS", 0.0)
    model, moves = on_quotes(), [{"spot_shift": -0.03, "volatility_shift": 0.02}, {"spot_shift": 0.02}]
    quoted = {expiry: row[5] for expiry, row in zip(model["surface"]["times"], model["surface"]["values"], strict=True)}

    def value(spot_shift=0.0, volatility_shift=0.0):
        market = {"type": "black_scholes", "spot": 100 * (1 + spot_shift), "rate": 0.03}
        calls = ((option("european", expiry=time), quoted[time] + volatility_shift) for time in (0.5, 1))
        return sum(formula(call, market | {"volatility": volatility}) for call, volatility in calls)

    found = book([{"contract": option("european", expiry=time)} for time in (0.5, 1)], model=model, scenarios=moves)
    for scenario, move in zip(found["scenarios"], moves, strict=True):
        assert_near(scenario["pnl"], value(**move) - value(), 0.02)


def test_each_shifted_correlation_matrix_is_repaired_once(monkeypatch):
    repairs, repair = [], scenarios._repair_of
    monkeypatch.setattr(scenarios, "_repair_of", lambda matrix: repairs.append(1) or repair(matrix))
    listed = [{"name": str(place), "spot": 100, "volatility": 0.2} for place in range(500)]
    best = option("european", underlying={"type": "max"})
    trades = [{"contract": best, "assets": [str(place), str(place + 1)]} for place in (0, 2, 4)]
    moves = [{"correlation_shift": -0.02 * step} for step in range(1, 21)]
    market = {"type": "multi_asset", "rate": 0.03, "correlation": 0.3, "assets": listed}
    found = book(trades, model=market, scenarios=moves, method={"rel_tolerance": 0.05})
    assert len(repairs) == 20
    assert [bool(scenario["warnings"]) for scenario in found["scenarios"]] == [False] * 15 + [True] * 5


@pytest.mark.parametrize(
    ("top", "pointer"),
    [
        ({"value_at_risk": [0.99]}, "/value_at_risk"),
        ({"value_at_risk": [99], "scenarios": [{}]}, "/value_at_risk/0"),
        ({"max_seconds": 0}, "/max_seconds"),
        ({"previous": {"valuation_date": "2027-01-07", "model": BLACK_SCHOLES}}, "/previous"),
        (TODAY | {"previous": {"valuation_date": "2027-01-12", "model": BLACK_SCHOLES}}, "/previous/valuation_date"),
        (TODAY | {"previous": {"model": BLACK_SCHOLES}}, "/previous/valuation_date"),
        (
            TODAY | {"previous": {"valuation_date": "2027-01-07", "model": BLACK_SCHOLES | {"spot": -1}}},
            "/previous/model/spot",
        ),
        (TODAY | {"previous": {"valuation_date": "2027-01-07", "model": assets(2)}}, "/previous/model/type"),
    ],
)
def test_refusals(top, pointer):
    with pytest.raises(pricing.RequestError) as raised:
        book([], **top)
    assert [fault.pointer for fault in raised.value.errors] == [pointer]


class TickingRun(Run):
    """Each block takes a tenth of a second on its clock."""

    def __init__(self):
        self.blocks = 0
        super().__init__(pulse=self._tick)

    def _tick(self, _run):
        self.blocks += 1

    @property
    def seconds(self):
        return 0.1 * self.blocks


@pytest.mark.long
def test_max_seconds_bounds_a_whole_book():
    endless = {"rel_tolerance": 1e-7}
    trades = [note(MARKET, ["A", "B"], expiry) for expiry in (1, 1.5)]
    trades += [note(MARKET, ["C"]) | {"method": endless | {"seed": seed}} for seed in (1, 2)]
    moves = [{"spot_shift": move} for move in spot_moves(20)]
    body = {"model": MARKET, "trades": trades, "method": endless, "scenarios": moves, "max_seconds": 40}
    found = json.loads(answer("portfolio", body, run := TickingRun()))
    assert 30 < run.seconds < 42
    assert found["total"]["left_out"] == []
    assert [warning["code"] for warning in found["total"]["warnings"]] == ["max_seconds"]


def test_a_book_that_is_out_of_time_gives_the_trades_that_it_has_finished():
    trades = [{"contract": option("european", strike=strike), "method": {"seed": strike}} for strike in range(60, 140)]
    found = json.loads(
        answer("portfolio", {"model": BLACK_SCHOLES, "trades": trades, "max_seconds": 0.5}, TickingRun())
    )
    priced = [trade["result"]["estimate"] for trade in found["trades"] if trade["result"]]
    assert 0 < len(priced) == 80 - len(found["total"]["left_out"]) < 80
    assert found["total"]["estimate"] == pytest.approx(sum(priced))
    assert found["trades"][-1]["error"]["errors"][0]["pointer"] == "/max_seconds"


@pytest.mark.long
def test_a_checkpoint_can_be_wound_up_or_resumed_at_any_block(monkeypatch):
    monkeypatch.setattr(running, "_MOST_LIGHT_SECONDS", -1.0)  # A quick machine would do the group in one block.
    body, _ = book_days.draw(0, 0, seconds=600)
    body |= {"greeks": ["delta"], "method": body["method"] | {"greeks_tolerance": 0.5}}
    whole, counts = json.loads(answer("portfolio", body, counting := TickingRun())), []

    def figures(found):
        return found["total"], found["scenarios"], [trade["result"]["greeks"] for trade in found["trades"]]

    for blocks in np.linspace(1, counting.blocks - 1, 4).round():
        left = iter(range(int(blocks)))

        def pause_in_the_end(_run, left=left):
            if next(left, None) is None:
                raise Paused

        with pytest.raises(Paused):
            answer("portfolio", body, run := Run(pulse=pause_in_the_end))
        saved = checkpoint.dump(run.journal)
        assert figures(json.loads(answer("portfolio", body, Run(journal=checkpoint.load(saved))))) == figures(whole)
        part = json.loads(answer("portfolio", body, Run.winding_up(checkpoint.load(saved))))
        pairs = [(mine["result"], full["result"]) for mine, full in zip(part["trades"], whole["trades"], strict=True)]
        assert all(mine["estimate"] == full["estimate"] for mine, full in pairs if mine)
        assert (part["scenarios"], part["total"]["warnings"][0]["code"]) == ([], "cancelled")
        counts.append(sum(bool(mine) for mine, _ in pairs))
    assert (counts[0], counts[-1]) == (0, len(body["trades"]))


def test_a_book_warns_of_repeated_ids_and_of_total_greeks_that_are_missing():
    trades = [{"id": "a", "contract": option("european"), "greeks": greeks} for greeks in (None, [])]
    found = book(trades, greeks=["delta"], scenarios=[{"id": "up"}] * 2)
    assert [warning["code"] for warning in found["total"]["warnings"]] == [*["repeated_ids"] * 2, "no_total_greeks"]


@pytest.mark.long
def test_greeks_get_the_time_that_scenarios_leave():
    body = request(notes.phoenix(1, 1, 4), greeks=["gamma"], greeks_tolerance=1e-5, rel_tolerance=0.01, max_seconds=20)
    answer("price", body | {"scenarios": [{"spot_shift": 0.01}] * 3}, run := TickingRun())
    assert 18 < run.seconds < 21
